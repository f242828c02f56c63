"""Training as `nsp fit` does, in this process, and predicting with none of the rest of a test."""

import hashlib
import pickle
import time
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import pandas as pd

from benchmarks.study.jobs import Outcome, Study
from nsplightning import DNSP, NSPModule, Splits, predict_each
from nsplightning.baselines import fit_baseline
from nsplightning.callbacks.refit import Refit
from nsplightning.cli.main import main
from nsplightning.cli.parsing import for_parser
from nsplightning.cli.runs import find_run
from nsplightning.cli.trainer import NSPCLI
from nsplightning.evaluation.metrics import score
from nsplightning.evaluation.windows import warm_up_of
from nsplightning.files import atomic_write
from nsplightning.reporting.budget import Point, held_warnings
from nsplightning.training.selection import choice
from nsplightning.training.selection.choice import choose_parts
from nsplightning.training.selection.predictable import PredictableSearch
from nsplightning.training.settings import ModelOptions

PARTICLES = 512  # Where an experiment leaves it open: a run's other models may need more than its own does.


class Setting(NamedTuple):
    """An experiment, the name of its data in the study's folder of data sets, and changes to it.

    `covariates` names a further file in that folder.
    """

    config: str
    data: str | None = None
    options: Sequence[str] = ()
    covariates: str | None = None

    def splits(self, study: Study) -> Splits:
        return self.command(study, study.root / "unused").datamodule.splits

    def command(self, study: Study, folder: Path, seed: int = 0) -> NSPCLI:
        """Nothing is written yet."""
        own = [f"--config={self.config}", f"--run_dir={folder}", f"--seed_everything={seed}"]
        own += ["--wandb.group=study", "--trainer.enable_progress_bar=false", *study.data_options(self.data)]
        if self.covariates:
            own.append(f"--data.covariates={study.path(self.covariates)}")
        return NSPCLI("fit", find_run(for_parser([*own, *self.options, *study.options]), trains=True))


class Trained(NamedTuple):
    """A run's best checkpoint. `particles` is the size of the filter for its headline score."""

    module: NSPModule
    splits: Splits
    particles: int

    def predict(
        self, method: str = "filter", samples: int | None = None, model: DNSP | None = None, **options: Any
    ) -> Point:
        """The test events, by this run's model or another. The point has the CPU time."""
        module, samples = self.module, samples or self.particles
        posteriors = {
            "unsp": module.unsp,
            "usap": module.usap,
            "mcmc": getattr(module, module.sampling.proposal),
        }
        usual: dict[str, Any] = {
            "variational": posteriors.get(method),
            "within_window": self.splits.fixed_end,
            "quantiles": (),
            "schedule": module.sampling.schedule,
        }
        predict = partial(
            predict_each, model or module.to_model(), method=method, seed=module.seed, **usual | options
        )
        return _timed(lambda events: predict(events=events, num_samples=samples), self.splits, samples)


def _timed(predict: Callable[[list], pd.DataFrame], splits: Splits, samples: int | None = None) -> Point:
    """CPU time, after a first call that loads the compiled code. A busy machine hardly changes it."""
    with held_warnings():
        predict(warm_up_of(splits.test))
    with held_warnings() as raised:
        began = time.process_time()
        predictions = predict(splits.test)
        seconds = time.process_time() - began
    return Point(samples, seconds, predictions, raised)


def train(study: Study, setting: Setting, folder: Path, seed: int = 0, *, refit: bool = False) -> Trained:
    """Run or resume a training. Only forecasts and explanations need it to `refit` to all of the data."""
    cli, failed = setting.command(study, folder, seed), True
    trainer: Any = cli.trainer
    trainer.callbacks = [c for c in trainer.callbacks if refit or not isinstance(c, Refit)]
    try:
        with (
            redirect_stdout(StringIO()),
            patch.object(choice, "choose_parts", partial(kept_search, study)),
        ):
            cli.fit()
        failed = False
    finally:
        cli.dashboard.close(failed)
    module = NSPModule.load_from_checkpoint(folder / "checkpoints" / "best.ckpt")
    particles = cli.config.curves.filter_particles
    return Trained(module, cli.datamodule.splits, PARTICLES if particles == "auto" else particles)


def kept_search(study: Study, splits: Splits, options: ModelOptions) -> PredictableSearch:
    """The choice of the predictable parts in time does not depend on the seed, so a study makes it once."""
    if splits.spatial:
        return choose_parts(splits, options)
    key = repr((study.code, splits.checksum, splits.context_checksum, options))
    path = study.root / "searches" / f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.pickle"
    if path.is_file():
        search = PredictableSearch(splits, options)
        search.chosen, search.verdicts = pickle.loads(path.read_bytes())
    else:
        search = choose_parts(splits, options)
        with atomic_write(path) as file:
            pickle.dump((search.chosen, search.verdicts), file)
    return search


def score_baselines(outcome: Outcome, names: Sequence[str], splits: Splits, seed: int = 0) -> None:
    for name in names:
        baseline = fit_baseline(name, splits, seed)
        keep(outcome, name, _timed(partial(baseline.predict_each, within_window=splits.fixed_end), splits))


def keep(outcome: Outcome, name: str, point: Point) -> None:
    outcome.keep(name, point.predictions)
    outcome.scores[name] = {"samples": point.samples, **score(point.predictions), "warnings": point.warnings}
    outcome.timings[name] = point.seconds


def forecast_count(folder: Path, file: Path, at: str, horizon: str) -> list[float]:
    """The mean count that `nsp forecast` gives, and the ends of its interval."""
    nsp("forecast", folder, file, "--at", at, "--horizon", horizon, "--output", folder / "forecast.csv")
    return pd.read_csv(folder / "forecast.csv").iloc[-1][["count_mean", "count_low", "count_high"]].tolist()


def nsp(*arguments: object) -> None:
    with redirect_stdout(said := StringIO()), redirect_stderr(said):
        status = main([str(argument) for argument in arguments])
    if status:
        raise RuntimeError(f"nsp {' '.join(map(str, arguments))} failed:\n{said.getvalue()}")
