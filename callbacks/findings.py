"""What an analyst asks of a run: the causes of all its events, a forecast, and whether forecasts hold."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer

from nsplightning.callbacks.space_findings import FindingsInSpace
from nsplightning.callbacks.windows import ending, splits_under_test, spread_over
from nsplightning.datamodules.readers import Clock, write_csv
from nsplightning.datamodules.readers.clock import axis_of, in_clock, recorded_clock
from nsplightning.datamodules.readers.windows import round_length
from nsplightning.datamodules.trained import REFITTED
from nsplightning.errors import FitWarning, InputError, require_count
from nsplightning.evaluation import backtest
from nsplightning.evaluation.explanation import CLUSTER_TIMES, cause_chances, explain, ranked, table_of
from nsplightning.evaluation.stretches import learned_from, stretches_of
from nsplightning.events import EventSequence, Splits
from nsplightning.files import write_json
from nsplightning.inference.mcmc.posterior import sample_posterior
from nsplightning.model import DNSP
from nsplightning.model.terms import Moments
from nsplightning.numerics.progress import progress_bar
from nsplightning.prediction.stream import EventStream
from nsplightning.reporting.budget import distinct, held_doubts
from nsplightning.reporting.findings import (
    backtest_sentence,
    clusters_text,
    incidents,
    largest_clusters,
    shares_sentence,
    trend_sentence,
)
from nsplightning.reporting.forecasts import plot_backtest, plot_fan
from nsplightning.reporting.results import is_beaten, strict_json, verdict
from nsplightning.reporting.stored import FORMAT_VERSION, read_result
from nsplightning.reporting.style import save_figure
from nsplightning.reporting.timeline import plot_timeline
from nsplightning.training.batches import splits_of

# The work is bounded in events, not in seconds, so that the results do not depend on the clock.
MOST_EXPLAINED, MOST_SEQUENCES = 100_000, 100
SAMPLED_EVENTS, FEWEST_SAMPLES, MOST_SAMPLES = 2_000_000, 32, 200
BURN_IN, THIN, HIDDEN_COST = 100, 2, 10
MOST_FILTERED, MOST_SIMULATED = 20_000, 10_000_000
ORIGINS, PARTICLES, MOST_PATHS = 40, 128, 500
HORIZON_EVENTS = (15, 120)
FORECAST_FILES = ("backtest.csv", "backtest.png", "forecast.png")


class Findings(Callback):
    """Declusters all the data, forecasts from its end and backtests, for findings.json and its figures.

    Args:
        num_samples: The most MCMC samples, and the most continuations for a forecast. Long logs get fewer.
    """

    def __init__(self, num_samples: int = 1000) -> None:
        require_count("num_samples", num_samples)
        self.num_samples = num_samples

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        module: Any = pl_module
        if splits_of(trainer).spatial:
            return FindingsInSpace(trainer, module, self.num_samples, _horizon).publish()
        folder, splits, model = Path(trainer.default_root_dir), splits_under_test(trainer), module.to_model()
        stretches, forecasts = stretches_of(splits), None
        with held_doubts() as doubts:
            latest = DNSP.load(folder / REFITTED) if (folder / REFITTED).is_file() else model
            causes = self._find_causes(latest, stretches, recorded_clock(splits.record), module.seed, folder)
            try:
                forecasts = self._forecast(model, latest, stretches, splits, module.seed, folder)
            except InputError as error:
                warnings.warn(f"No forecast could be made. {error}", FitWarning, stacklevel=1)
                for name in FORECAST_FILES:
                    (folder / name).unlink(missing_ok=True)  # from an earlier test
        if is_beaten(metrics := read_result(folder, "metrics")):
            doubts.append(verdict(metrics))
        findings = {**causes, "backtest": forecasts, "warnings": distinct(doubts)}
        write_json(folder / "findings.json", strict_json({"format_version": FORMAT_VERSION, **findings}))
        print(shares_sentence(causes["shares"]))
        if causes["trend_share"]:
            print(trend_sentence(causes["trend_share"]))
        print(f"{clusters_text(causes['largest_clusters'])}\n")
        if forecasts and (sentence := backtest_sentence(forecasts, model.time_unit)):
            print(f"{sentence}\n", flush=True)
        for doubt in findings["warnings"]:
            warnings.warn(doubt, FitWarning, stacklevel=1)

    def _find_causes(
        self, model: DNSP, stretches: list[EventSequence], clock: Clock, seed: int, folder: Path
    ) -> dict[str, Any]:
        filled = [stretch for stretch in stretches if len(stretch)]
        chosen = spread_over(filled[:: -(-len(filled) // MOST_SEQUENCES)], _affordable(model, filled))
        samples = int(np.clip(SAMPLED_EVENTS / sum(map(len, chosen)), FEWEST_SAMPLES, MOST_SAMPLES))
        sample = partial(
            sample_posterior,
            model,
            num_samples=min(samples, self.num_samples),
            seed=seed,
            chains=2,
            burn_in=BURN_IN,
            thin=THIN,
        )
        found = ranked([explain(one, sample, seed) for one in progress_bar("Finding causes", over=chosen)])
        events, clusters, to_axis = table_of(found, "events"), table_of(found, "clusters"), axis_of(clock)
        write_csv(in_clock(clusters, clock, *CLUSTER_TIMES), folder / "clusters.csv")
        save_figure(
            plot_timeline(stretches, events, clusters, to_axis, model.time_unit), folder / "timeline.png"
        )
        shares, causes = cause_chances(events).mean().to_dict(), incidents(clusters)["cause"]
        return {
            "sequences": len(stretches),
            "events": sum(map(len, stretches)),
            "events_examined": len(events),
            "shares": shares,
            "trend_share": min(_fading_count(model, chosen) / len(events), shares["routine"]),
            "clusters": {cause: int(causes.eq(cause).sum()) for cause in ("hidden", "observed")},
            "largest_clusters": largest_clusters(clusters, events, to_axis, model.time_unit),
        }

    def _forecast(
        self,
        model: DNSP,
        latest: DNSP,
        stretches: list[EventSequence],
        splits: Splits,
        seed: int,
        folder: Path,
    ) -> dict[str, Any]:
        """The backtest uses the tested `model`, and the forecast from the end the `latest`."""
        clock, unit = recorded_clock(splits.record), model.time_unit
        recent = [ending(stretch, MOST_FILTERED) for stretch in stretches]
        horizon, paths = _horizon(splits.test, recent, clock), min(self.num_samples, MOST_PATHS)
        how = backtest.Rolling(horizon, backtest.usual_cycle(model, horizon), 0.9, PARTICLES, paths, seed)
        chosen = backtest.latest_origins(recent, horizon, horizon, clock.midnight_before, ORIGINS)
        every = (row for sequence, origins in chosen for row in backtest.roll(model, sequence, origins, how))
        rows, simulated = [], 0.0
        for row in progress_bar("Backtesting", sum(len(origins) for _, origins in chosen), every):
            rows.append(row)
            simulated += paths * row["count_mean"]
            if simulated > MOST_SIMULATED:
                raise InputError(
                    "The backtest's forecasts grew too large. Try `nsp backtest` with a short horizon."
                )
        table = backtest.as_table(rows, learned_from(splits))
        for doubt in backtest.doubts(table, how.level):
            warnings.warn(doubt, FitWarning, stacklevel=1)
        ahead = EventStream.from_events(latest, recent[-1], PARTICLES, seed).forecast(horizon, paths, seed)
        write_csv(in_clock(table, clock, "from", "to"), folder / "backtest.csv")
        save_figure(plot_backtest(table, how.level, axis_of(clock), unit), folder / "backtest.png")
        save_figure(plot_fan(recent[-1], ahead, how.level, axis_of(clock), unit), folder / "forecast.png")
        facts = {"horizon": horizon, "cycle": how.cycle, "level": how.level, "sequence": recent[-1].name}
        return facts | {"summaries": backtest.summarise(table)}


def _affordable(model: DNSP, sequences: list[EventSequence]) -> int:
    """How many events to decluster. Sampling costs the more, the more hidden events come with each."""
    rates = model.steady_rates()
    hidden = sum(rates[node] for node in model.hidden) * sum(one.duration for one in sequences)
    return int(MOST_EXPLAINED / (1 + HIDDEN_COST * min(hidden / sum(map(len, sequences)), 1)))


def _fading_count(model: DNSP, sequences: list[EventSequence]) -> float:
    """The events that the model's fading trends expect in those sequences."""
    return sum(
        float(trend.integral(Moments.at_start(one, model.observed), np.array([one.duration]))[0])
        for one in sequences
        for trend in model.trends
        if trend.power > 0
    )


def _horizon(test: list[EventSequence], stretches: list[EventSequence], clock: Clock) -> float:
    """A round length that the test period holds many times, with neither few events nor very many."""
    span = sum(window.duration for window in test)
    gap = span / sum(map(len, test))
    wanted = np.clip(span / (0.75 * ORIGINS), HORIZON_EVENTS[0] * gap, HORIZON_EVENTS[1] * gap)
    most = min(float(wanted), max(stretch.duration for stretch in stretches[-ORIGINS:]) / 4)
    if not most > 0:
        raise InputError("The test sequences have no length. Check their start and end.")
    return round_length(most, clock)
