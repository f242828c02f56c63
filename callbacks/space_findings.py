"""What `Findings` does in space: the causes of all events on maps, and a forecast or the two posteriors."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Trainer

from nsplightning.callbacks.dashboard import dashboards
from nsplightning.callbacks.windows import ending
from nsplightning.datamodules.readers import recorded_projection, write_csv
from nsplightning.datamodules.readers.clock import axis_of, recorded_clock
from nsplightning.datamodules.readers.geojson import as_in_file
from nsplightning.datamodules.trained import REFITTED
from nsplightning.errors import FitWarning, InputError
from nsplightning.evaluation.correlation import cropped, whole_patterns
from nsplightning.evaluation.explanation import Explanation, cause_chances, ranked, table_of
from nsplightning.evaluation.space_explanation import explain_in_space, grid_for, hidden_counts, side_of
from nsplightning.evaluation.stretches import stretches_of
from nsplightning.events import EventSequence, Splits
from nsplightning.files import write_json
from nsplightning.inference.mcmc.posterior import Posterior, sample_posterior
from nsplightning.model import DNSP
from nsplightning.numerics.progress import progress_bar
from nsplightning.prediction.stream import EventStream
from nsplightning.reporting.atlas import Atlas
from nsplightning.reporting.budget import distinct, held_doubts
from nsplightning.reporting.findings import clusters_text, incidents
from nsplightning.reporting.forecast_maps import plot_forecast_map
from nsplightning.reporting.forecasts import plot_fan
from nsplightning.reporting.maps import plot_map, plot_posteriors
from nsplightning.reporting.results import is_beaten, strict_json, verdict
from nsplightning.reporting.space_findings import largest_in_space, shares_in_space
from nsplightning.reporting.stored import FORMAT_VERSION, read_result
from nsplightning.reporting.style import save_figure
from nsplightning.reporting.timeline import plot_timeline
from nsplightning.reporting.words import duration, number
from nsplightning.training.batches import splits_of

# The work is bounded in events, not in seconds, so that the results do not depend on the clock.
MOST_EXPLAINED, MOST_WITH_HIDDEN, MOST_SEQUENCES = 100_000, 15_000, 20
SAMPLED_EVENTS, FEWEST_SAMPLES, MOST_SAMPLES = 1_000_000, 32, 200
CHAINS, BURN_IN, THIN = 2, 100, 2
PARTICLES, MOST_PATHS, FILTERED, LEVEL = 128, 500, 1000, 0.9
PICTURES = ("map", "posteriors", "forecast", "forecast_map")


class FindingsInSpace:
    """One test's findings. `horizon_of` gives the forecast's, from the test windows, stretches and clock."""

    def __init__(
        self, trainer: Trainer, module: Any, num_samples: int, horizon_of: Callable[..., float]
    ) -> None:
        self.trainer, self.module = trainer, module
        self.num_samples, self.horizon_of = num_samples, horizon_of
        self.folder, self.splits = Path(trainer.default_root_dir), splits_of(trainer)
        refitted = self.folder / REFITTED
        self.model: DNSP = DNSP.load(refitted) if refitted.is_file() else module.to_model()
        self.projection = recorded_projection(self.splits.record)
        self.clock = recorded_clock(self.splits.record) if self.splits.timed else None
        self.wholes: list[Any] = (stretches_of if self.clock else whole_patterns)(self.splits)
        self.chosen = _affordable(self.model, self.splits, [one for one in self.wholes if len(one)])
        self.drawn = max(self.chosen, key=len)
        self.atlas = Atlas(self.drawn, self.projection, self.projection.unit)
        samples = np.clip(SAMPLED_EVENTS // sum(map(len, self.chosen)), FEWEST_SAMPLES, MOST_SAMPLES)
        self.sample = partial(
            sample_posterior, self.model, num_samples=min(int(samples), num_samples), seed=module.seed,
            chains=CHAINS, burn_in=BURN_IN, thin=THIN,
        )  # fmt: skip
        self._mcmc = 0, 0.0  # the samples of what is drawn, and their seconds

    def publish(self) -> None:
        for name in PICTURES:
            (self.folder / f"{name}.png").unlink(missing_ok=True)  # from an earlier test
        with held_doubts() as doubts:
            found = ranked([self._explain(one) for one in progress_bar("Finding causes", over=self.chosen)])
            shown = next(one for one in found if one.sequence is self.drawn)
            findings = self._describe(found, shown)
            if self.clock:
                findings["forecast"] = self._forecast()
            elif self.model.hidden:
                findings["posteriors"] = self._compare_posteriors(shown)
        if is_beaten(metrics := read_result(self.folder, "metrics")):
            doubts.append(verdict(metrics))
        findings = {"format_version": FORMAT_VERSION, **findings, "warnings": distinct(doubts)}
        write_json(self.folder / "findings.json", strict_json(findings))
        for dashboard in dashboards(self.trainer):
            for path in (path for name in PICTURES if (path := self.folder / f"{name}.png").is_file()):
                dashboard.log_image(f"findings/{path.stem}", path)
        print(shares_in_space(findings["shares"], timed=self.splits.timed))
        print(f"{clusters_text(findings['largest_clusters'])}\n", flush=True)
        for doubt in findings["warnings"]:
            warnings.warn(doubt, FitWarning, stacklevel=1)

    def _explain(self, sequence: EventSequence) -> Explanation:
        def sample(events: EventSequence) -> Posterior:
            if events is self.drawn and not events.timed:  # so that the time is not that of compiling
                self.sample(events, num_samples=1, burn_in=1, thin=1)
            began, posterior = time.perf_counter(), self.sample(events)
            if events is self.drawn:
                self._mcmc = len(posterior), time.perf_counter() - began
            return posterior

        return explain_in_space(
            sequence, sample, self.module.seed, self.atlas.grid if sequence is self.drawn else None
        )

    def _describe(self, found: list[Explanation], shown: Explanation) -> dict[str, Any]:
        events, clusters, unit = table_of(found, "events"), table_of(found, "clusters"), self.model.time_unit
        to_axis = axis_of(self.clock) if self.clock else None
        write_csv(as_in_file(clusters, self.projection, self.clock), self.folder / "clusters.csv")
        save_figure(
            plot_map(self.model, shown, self.atlas, named=len(self.wholes) > 1), self.folder / "map.png"
        )
        if to_axis:
            save_figure(
                plot_timeline(self.wholes, events, clusters, to_axis, unit), self.folder / "timeline.png"
            )
        causes = incidents(clusters)["cause"]
        return {
            "sequences": len(self.wholes),
            "events": sum(map(len, self.wholes)),
            "events_examined": len(events),
            "events_drawn": len(self.drawn),
            "shares": cause_chances(events).mean().to_dict(),
            "clusters": {cause: int(causes.eq(cause).sum()) for cause in ("hidden", "observed")},
            "largest_clusters": largest_in_space(clusters, events, self.atlas, to_axis, unit),
        }

    def _compare_posteriors(self, shown: Explanation) -> dict[str, Any]:
        (samples, seconds), options = self._mcmc, {"method": "unsp", "variational": self.module.unsp}
        self.sample(self.drawn, num_samples=1, **options)
        began, posterior = time.perf_counter(), self.sample(self.drawn, **options)
        taken = {"mcmc": seconds, "unsp": time.perf_counter() - began}
        counts = {"mcmc": shown.intensity, "unsp": hidden_counts(posterior, self.atlas.grid)}
        titles = {
            key: f"{key.upper()}: {samples} samples in {number(own, 2)} s" for key, own in taken.items()
        }
        save_figure(plot_posteriors(self.model, counts, titles, self.atlas), self.folder / "posteriors.png")
        totals = {
            key: {node: float(cells.sum()) for node, cells in own.items()} for key, own in counts.items()
        }
        return {"samples": samples, "seconds": taken, "mean_counts": totals}

    def _forecast(self) -> dict[str, Any] | None:
        assert self.clock is not None
        last, seed, unit = self.wholes[-1], self.module.seed, self.model.time_unit
        try:
            horizon = self.horizon_of(self.splits.test, self.wholes, self.clock)
            # Earlier events are history, which triggers and maps see all the same.
            stream = EventStream.from_events(self.model, ending(last, FILTERED), PARTICLES, seed)
            ahead = stream.forecast(horizon, min(self.num_samples, MOST_PATHS), seed)
        except InputError as error:
            warnings.warn(f"No forecast could be made. {error}", FitWarning, stacklevel=1)
            return None
        grid = grid_for(last, self.projection)
        recent = last.window(max(last.end - horizon, last.start), last.end)
        cells = ahead.expected_counts(cell=side_of(grid), projection=self.projection)["expected"].to_numpy()
        maps, length = {"Forecast": grid.spread_out(cells)}, duration(horizon, unit)
        texts = f"in the {length} before", f"Where the events of the next {length} are expected"
        figure = plot_forecast_map(maps, grid, recent.locations, *texts, self.projection.unit)
        save_figure(figure, self.folder / "forecast_map.png")
        save_figure(plot_fan(last, ahead, LEVEL, axis_of(self.clock), unit), self.folder / "forecast.png")
        facts = {"horizon": horizon, "level": LEVEL, "sequence": last.name}
        return facts | {
            "mean": float(ahead.counts().mean()),
            "interval": list(map(int, ahead.interval(LEVEL))),
        }


def _affordable(model: DNSP, splits: Splits, wholes: list[Any]) -> list[EventSequence]:
    """The latest events of evenly spaced sequences, or the middles of patterns: one piece makes a map."""
    most = MOST_WITH_HIDDEN if model.hidden else MOST_EXPLAINED
    step = max(-(-len(wholes) // MOST_SEQUENCES), sum(map(len, wholes)) // most, 1)
    return [(ending if splits.timed else cropped)(one, most) for one in wholes[::step]]
