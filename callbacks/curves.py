"""The paper's experiment: how good are each method's predictions for the time that they take?"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from lightning.pytorch import Callback, LightningModule, Trainer

from nsplightning.analyses import scores
from nsplightning.analyses.baselines import baselines_for, published_scores, remark_on, score_baseline
from nsplightning.analyses.run import Training
from nsplightning.analyses.section import Result
from nsplightning.baselines import CLASSICAL_BASELINES
from nsplightning.baselines.catalog import require_baseline
from nsplightning.baselines.spatial import SPATIAL_BASELINES
from nsplightning.callbacks.dashboard import dashboards
from nsplightning.callbacks.publishing import publish, training_of
from nsplightning.datamodules.readers import write_csv
from nsplightning.errors import InputError, require_choice, require_count, require_memory
from nsplightning.evaluation.diagnostics import METRICS
from nsplightning.evaluation.metrics import score
from nsplightning.evaluation.windows import warm_up_of
from nsplightning.events import EventSequence, Splits
from nsplightning.files import write_json
from nsplightning.inference.filtering.evidence import warn_of_collapse
from nsplightning.inference.filtering.sizing import MOST_PARTICLES, quickest_method, sufficient_particles
from nsplightning.inference.mcmc.chain import NO_USAP, SAMPLERS
from nsplightning.numerics.progress import progress_bar
from nsplightning.prediction.predict import METHODS
from nsplightning.reporting.budget import Point, doubling, held_warnings, timed, write_predictions
from nsplightning.reporting.curves import at_fixed_times, plot_curves
from nsplightning.reporting.stored import FORMAT_VERSION
from nsplightning.reporting.style import save_figure
from nsplightning.training.batches import splits_of

SAMPLED_POINTS, PATTERN_SAMPLES = 1_000_000, (64, 512)  # A pattern's points times its samples; their range.


class BudgetCurves(Callback):
    """Scores every method at doubling sample sizes, beside the baselines, at the end of a test.

    Args:
        budget: Seconds that each method may spend on all its points together.
        max_samples: The largest sample size, however much of the budget is left.
        methods: Any of mcmc, unsp, usap, filter and adf, which has no sample size and so one point.
        baselines: Any of constant, poisson, hawkes, thp, sahp, nhp and mtpp. The constant is always scored.
            In space, any of uniform, population, density_map, spacetime_hawkes, etas and etas_with_map.
        filter_particles: The filter's headline score has this size, so it does not depend on the clock.
            "auto" takes the fewest that lose at most `filter_tolerance` on validation data.
        filter_tolerance: In nats an event.

    Attributes:
        headline: The filter's predictions for that score, in the latest test.
    """

    def __init__(
        self,
        budget: float = 10.0,
        max_samples: int = 4096,
        methods: Sequence[str] = METHODS,
        baselines: Sequence[str] = CLASSICAL_BASELINES,
        filter_particles: int | Literal["auto"] = 512,
        filter_tolerance: float = 0.001,
    ) -> None:
        if not budget > 0:
            raise InputError(f"curves.budget is {budget!r}. Pass a number of seconds above 0.")
        require_count("curves.max_samples", max_samples)
        if filter_particles != "auto":
            require_count("curves.filter_particles", filter_particles)
            require_memory("curves.filter_particles", filter_particles)
        if not 0 < filter_tolerance < math.inf:
            raise InputError(
                f"curves.filter_tolerance is {filter_tolerance!r}. Pass a finite number above 0."
            )
        if not methods:
            raise InputError(f"curves.methods is empty. List any of: {', '.join(METHODS)}.")
        for method in methods:
            require_choice("method", method, METHODS)
        for name in baselines:
            if name not in SPATIAL_BASELINES:
                require_baseline(name)  # now, not after training and the curves have taken their time
        self.budget, self.max_samples, self.filter_particles = budget, max_samples, filter_particles
        self.methods = list(dict.fromkeys(methods))
        self.baselines = list(dict.fromkeys(["constant", *baselines]))
        self.filter_tolerance = filter_tolerance
        self.headline: pd.DataFrame | None = None

    def require_options(self, splits: Splits) -> None:
        """Refuse what has no meaning for this data."""
        baselines_for(splits, self.baselines)
        if not splits.spatial or set(self.methods) >= {*SAMPLERS, "filter"}:  # A whole list asks for nothing.
            return
        if "usap" in self.methods:
            raise InputError(f"{NO_USAP} Leave it out of curves.methods.")
        if self.methods != ["filter"]:
            raise InputError("In space, the model is scored in one way only. Leave curves.methods out.")

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.require_options(splits_of(trainer))

    def on_test_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.headline, splits = None, splits_of(trainer)
        if splits.spatial:
            most = MOST_PARTICLES if self.filter_particles == "auto" else self.filter_particles
            seen, tolerance = splits.val or splits.train, pl_module.learning.adf_tolerance
            method = quickest_method(pl_module.to_model(), seen, most, pl_module.seed, tolerance)
            pl_module.test_method = method
            pl_module.test_samples = 1 if method == "adf" else self._particles(pl_module, splits)

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module: Any = pl_module
        training = training_of(trainer, module)
        splits, rows = training.splits, list[dict[str, Any]]()
        if splits.spatial:
            finals = {"filter": _tested_in_space(module)}
            facts = {"depths": training.choice.get("tried", []), "published": published_scores(splits)}
            facts["scored_by"] = module.test_method
        else:
            finals, rows = self._time_methods(trainer, module, splits)
            self.headline = finals["filter"].predictions if "filter" in finals else None
            facts = {
                "within_window": module.within_window,
                "procedure": module.prediction.procedure,
                "budget": self.budget,
                "filter_tolerance": self.filter_tolerance if self.filter_particles == "auto" else None,
            }
        if not trainer.is_global_zero:
            return
        fitted = {}
        for name in progress_bar("Fitting the baselines", over=baselines_for(splits, self.baselines)):
            finals[name], fitted[name] = score_baseline(name, training, within_window=module.within_window)
        metrics = scores.summarise(finals, training.model, training.space_unit, training.seed, **facts)
        for name, row in metrics["methods"].items():
            row["fit_seconds"] = fitted[name]["fit_seconds"] if name in fitted else module.fit_seconds
            row["label"] += remark_on(fitted.get(name, {}))
        write_predictions(training.folder, finals, scores.MEANINGS)
        stored = {name: fitted[name] for name in fitted if name in (*CLASSICAL_BASELINES, *SPATIAL_BASELINES)}
        write_json(
            training.folder / "baselines.json", {"format_version": FORMAT_VERSION, "baselines": stored}
        )
        if rows:
            _publish_curves(trainer, training, rows + [_row(name, finals[name]) for name in fitted], metrics)
        lines = ["", scores.results_table(metrics)]
        publish(trainer, "metrics", Result(metrics, lines=lines, warnings=metrics["warnings"]))

    def _time_methods(
        self, trainer: Trainer, module: Any, splits: Splits
    ) -> tuple[dict[str, Point], list[dict[str, Any]]]:
        """Each method's final point, and the rows of curves.csv for all of their points."""
        finals, rows, particles = {}, [], self._particles(module, splits)
        for method in self.methods:
            module.predict_each(warm_up_of(splits.test, trainer.world_size), method, 2)
            for point in self._points(trainer, module, splits.test, method, particles):
                rows.append(_row(method, point))
                if method != "filter" or point.samples == particles:
                    finals[method] = point
        return finals, rows

    def _particles(self, module: Any, splits: Splits) -> int:
        if self.filter_particles != "auto":
            return self.filter_particles
        if not splits.timed:
            return int(np.clip(SAMPLED_POINTS // sum(map(len, splits.train)), *PATTERN_SAMPLES))
        if "filter" not in self.methods:
            return 1
        return sufficient_particles(
            module.to_model(),
            splits.val or splits.train,
            self.filter_tolerance,
            module.seed,
            module.learning.adf_tolerance,
        )

    def _points(
        self, trainer: Trainer, module: Any, test: list[EventSequence], method: str, particles: int
    ) -> Iterator[Point]:
        def measure(samples: int) -> Point:
            bar.set_description(f"Timing {method} at {samples} samples")
            trainer.strategy.barrier()
            point = timed(partial(module.predict_each, test, method, samples), samples)
            # Every rank goes by rank 0's clock, so that all of them stop at the same point.
            point = point._replace(seconds=trainer.strategy.broadcast(point.seconds))
            bar.update(min(point.seconds, max(self.budget - bar.n, 0)))
            return point

        # With no hidden node there is nothing to sample, and every size would give the same predictions.
        draws = module.to_model().hidden and method != "adf"
        draws = draws or (module.prediction.procedure == "paper" and method in SAMPLERS)
        total = self.budget if math.isfinite(self.budget) else None
        label = f"Timing {method}" if trainer.is_global_zero else None
        with progress_bar(label, total, bar_format="{l_bar}{bar}| {elapsed}", delay=0) as bar:
            sizes = []
            for point in doubling(measure, self.budget, self.max_samples if draws else 1):
                sizes.append(point.samples)
                yield point
            if method == "filter" and particles not in sizes:
                yield measure(particles)


def _tested_in_space(module: Any) -> Point:
    """The scores that the test step has kept."""
    model, table = module.to_model(), module.test_scores
    if table is None or table.empty:
        raise InputError("The test scored no event. Use longer windows, and leave limit_test_batches at 1.")
    samples = module.test_samples if model.hidden else 1
    with held_warnings() as raised:
        warn_of_collapse(model, np.asarray(table.get("effective_particles", [])), samples)
    return Point(samples, module.test_seconds, table, raised)


def _row(method: str, point: Point) -> dict[str, Any]:
    return {"method": method, "samples": point.samples, "seconds": point.seconds, **score(point.predictions)}


def _publish_curves(
    trainer: Trainer, training: Training, rows: list[dict[str, Any]], metrics: dict[str, Any]
) -> None:
    curves = pd.DataFrame(rows, columns=["method", "samples", "seconds", *METRICS]).astype(
        {"samples": "Int64"}
    )
    folder, fixed_times = training.folder, at_fixed_times(curves)
    write_csv(curves, folder / "curves.csv")
    write_csv(fixed_times, folder / "fixed_times.csv")
    save_figure(plot_curves(curves, metrics["time_unit"], scores.columns_of(metrics)), folder / "curves.png")
    for dashboard in dashboards(trainer):
        dashboard.log_curves(curves, fixed_times)
        dashboard.log_image("curves/figure", folder / "curves.png")
