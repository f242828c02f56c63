"""A trained model together with the way that its data was read. Imports neither Lightning nor PyTorch."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nsplightning.datamodules.readers import Clock, EventLog, Projection, ReadOptions, recorded_projection
from nsplightning.datamodules.readers.clock import recorded_clock
from nsplightning.datamodules.readers.log import read_following
from nsplightning.datamodules.readers.places.locating import Precedent
from nsplightning.datamodules.readers.sources import Source
from nsplightning.errors import InputError
from nsplightning.events.conditions import union_of
from nsplightning.files import read_json
from nsplightning.model import DNSP

DATA_FORMAT_VERSION = 1
REFITTED = "refitted.json"
SAME_REGION = 1e-3  # of its area


def precedent_of(model: DNSP, projection: Projection | None) -> Precedent:
    outline = projection.outline if projection else model.region
    return Precedent(projection, outline and outline.shape, model.time_unit)


@dataclass(frozen=True)
class TrainedModel:
    """A run's model, ready for new events.

    Attributes:
        folder: Where model.json is.
        data: The run's data.json, or nothing for a model that stands alone.
        refitted: The same parts fitted to all of the run's data, if the run's folder was opened and has that.
    """

    model: DNSP
    folder: Path
    data: dict[str, Any]
    refitted: DNSP | None = None

    @classmethod
    def load(cls, path: str | Path) -> "TrainedModel":
        """Open a run folder, or a model.json."""
        path = Path(path)
        file = path / "model.json" if path.is_dir() else path
        model, facts = DNSP.load(file), file.with_name("data.json")
        is_run = file.name == "model.json" and facts.is_file() and file.with_name("config.yaml").is_file()
        refitted = DNSP.load(path / REFITTED) if (path / REFITTED).is_file() else None
        return cls(model, file.parent, read_json(facts, DATA_FORMAT_VERSION) if is_run else {}, refitted)

    @property
    def projection(self) -> Projection | None:
        """The way between the coordinates of the training data and the model's, if that is known."""
        return recorded_projection(self.data) if "places" in self.data else self.model.projection

    @property
    def count_column(self) -> str | None:
        """The header of the training data's counts, if it had any."""
        files = self.data.get("files", [])
        return next((name for file in files for name in file.get("columns", {}).get("count", [])), None)

    def read_options(self, **options: Any) -> ReadOptions:
        """Those that the training data was read with, but for the ones given."""
        usual: dict[str, Any] = {}
        if self.model.spatial:
            usual = {"read": "both" if self.model.timed else "places"}
        if "files" in self.data:  # Version 2 did not record its number.
            usual["reader_version"] = self.data.get("reader_version", 2)
        usual["kept_share"] = self.data.get("kept_share", 1.0)
        return ReadOptions.from_dict({**usual, **self.data.get("read_options", {}), **options})

    def read(self, source: Source, **options: Any) -> tuple[EventLog, DNSP]:
        """Read events as the training data was read. Return them, and the model in their time unit.

        Args:
            options: Those of `ReadOptions`, in place of the run's.
        """
        given = self.read_options(**options)
        if self.model.spatial and not given.reads_places:
            raise InputError("The model is in space, so it needs the events' places. Leave out --data.read.")
        log = self._read(source, given)
        self._check_map(log)
        for sequence in log.sequences:
            try:
                sequence.type_indices(self.model.observed)
            except InputError as error:
                raise InputError(
                    f"{log.source}: {error} See --data.type_column, --data.bins and --data.drop."
                ) from None
        return log, self.on_clock(self.model, log)

    def _read(self, source: Source, options: ReadOptions) -> EventLog:
        model = self.model
        try:
            return read_following(self._precedent(), source, options)
        except InputError:
            if self.data or not model.projection:
                raise
            with suppress(InputError):  # A model that stands alone takes its own x and y as well.
                log = read_following(precedent_of(model, None)._replace(model=model), source, options)
                if not log.projection.is_geographic:
                    return log
            raise

    def _precedent(self) -> Precedent:
        return precedent_of(self.model, self.projection)._replace(
            model=self._with_all_routines(),
            count_column=self.count_column,
            poll_seconds=self.data.get("polling_step", 0.0) * (recorded_clock(self.data).unit_seconds or 0.0),
        )

    def _with_all_routines(self) -> DNSP:
        """The refit may have kept a covariate or the holidays that the tested model left out."""
        later = self.refitted.routines if self.refitted else ()
        return self.model.replace(terms=[*self.model.terms, *later]) if later else self.model

    def _check_map(self, log: EventLog) -> None:
        """A model without a projection does not say where on Earth its x and y lie."""
        own, region = self.model.region, log.sequences[0].region
        if self.projection or not (own and region and log.projection.is_geographic):
            return
        if own.shape.symmetric_difference(region.shape).area > SAME_REGION * own.area:
            warnings.warn(
                f"{log.source} was projected round a region that is not the model's, so any map that the "
                "model learned lies in the wrong place. Pass the run's folder, or its --data.region.",
                stacklevel=3,
            )

    def on_clock(self, model: DNSP, log: EventLog) -> DNSP:
        """One of the run's models, for the times and the conditions of these events."""
        if not log.sequences[0].timed:
            return model
        model = model.in_unit(self.unit_length(log), log.time_unit)
        model = model.for_log_until(max(sequence.end for sequence in log.sequences))
        # Times with no zone are on the wall clock already, whether the run's or these.
        had_none = recorded_clock(self.data).is_calendar and recorded_clock(self.data).timezone is None
        if log.clock.timezone is None or had_none:
            zone, unit = log.clock.timezone, log.clock.date_seconds if log.clock.timezone else 1.0
            model = model.replace(terms=[term.on_wall_clock(zone, unit) for term in model.terms])
        return model.given(log.conditions) if any(log.conditions) else model

    def gaps_of(self, log: EventLog) -> list[list[float]]:
        """The log's gaps, and those silences of the run that it shares."""
        silences, times = (
            self.data.get("silences", []) if "silences" in self.data and self.learned_from(log) else [],
            log.rows.get("time"),
        )
        return union_of(log.conditions.gaps, [gap for gap in silences if not times.between(*gap).any()])

    def ends_early(self, log: EventLog) -> bool:
        """Whether the run's data is known to go on past these events, so a refit has seen their future."""
        is_same_clock = self.learned_from(log) is not None
        return is_same_clock and max(one.end for one in log.sequences) < self.data.get("ends", -math.inf)

    def learned_from(self, log: EventLog) -> dict[str, Any] | None:
        """The part of these events' clock that training saw, as in data.json. None if that cannot be told."""
        period, files = self.data.get("learned_from"), self.data.get("files", [])
        same = {file.get("sha256") for file in files} == {file.get("sha256") for file in log.record["files"]}
        if period is None:  # Without that record, the counts of the splits still place the cut in one log.
            counts = self.data.get("events", {})
            if not same or len(log.sequences) > 1 or sum(counts.values()) != len(log.rows):
                return None
            last_seen = float(log.sequences[0].times[counts["train"] + counts["val"] - 1])
            return {"start": log.sequences[0].start, "end": last_seen, "held_out_from": {}}
        dated = log.clock.is_calendar and recorded_clock(self.data).is_calendar
        is_comparable = same or (dated and not period["held_out_from"])
        return period if is_comparable and self.unit_length(log) == 1 else None

    def unit_length(self, log: EventLog) -> float:
        """One of the events' time units, in the model's."""
        ours, theirs = Clock(time_unit=self.model.time_unit).unit_seconds, log.clock.unit_seconds
        if ours and theirs:
            return theirs / ours
        if log.clock.is_calendar:
            raise InputError(
                f"{log.source} has dates, and the length of the model's time unit is not known. Name it in "
                'model.json, as in "time_unit": "days", or pass events whose times are plain numbers.'
            )
        if log.time_unit is None and recorded_clock(self.data).is_calendar:
            raise InputError(
                f"The model learned from dates, and {log.source} has plain numbers. Name their unit, as in "
                "--data.time_unit=seconds."
            )
        return 1.0
