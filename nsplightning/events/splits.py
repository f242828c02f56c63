"""A data set, ready for training."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from nsplightning.events.conditions import Conditions
from nsplightning.events.projection import Projection, recorded_projection
from nsplightning.events.raster import Landscape
from nsplightning.events.sequence import EventSequence
from nsplightning.events.units import unit_seconds


@dataclass(frozen=True)
class Splits:
    """Training, validation and test sequences, each with a name that is unique in the data set.

    Attributes:
        types: Every observed type, in the order that models use.
        time_unit: Such as "seconds"; None where the data does not say.
        fixed_end: Whether windows end at times fixed in advance. False if an end was read off a last
            event, in which case no prediction may use it.
        resolution: The step in which times were recorded, or 0. No kernel is learned narrower.
        record: Facts about the source for the run folder, as JSON: files, dropped rows, ties, coverage.
        space_resolution: About how far apart the places are to which locations were rounded, or 0. No spread
            is learned much narrower.
        shares: For patterns, the chance with which each point went to `train`, `val` and `test`. The three
            then list the same patterns, in one order.
        whole_plane: Whether the data set is a benchmark that scores as `DNSP.whole_plane` does.
        conditions: Gaps, holidays and covariates, for the routine. No window covers a gap.
        landscape: In space, the population or a sample of it, and covariates that vary by place.
    """

    train: list[EventSequence]
    val: list[EventSequence]
    test: list[EventSequence]
    types: tuple[str, ...]
    time_unit: str | None = None
    fixed_end: bool = False
    resolution: float = 0.0
    record: dict[str, Any] = field(default_factory=dict)
    space_resolution: float = 0.0
    shares: tuple[float, float, float] = (1.0, 0.0, 0.0)
    whole_plane: bool = False
    conditions: Conditions = field(default_factory=Conditions)
    landscape: Landscape = field(default_factory=Landscape)

    @property
    def spatial(self) -> bool:
        return self.train[0].region is not None

    @property
    def timed(self) -> bool:
        return self.train[0].timed

    @property
    def projection(self) -> Projection | None:
        """That by which degrees became its x and y, if they did."""
        projection = recorded_projection(self.record)
        return projection if projection.is_geographic else None

    @cached_property
    def checksum(self) -> str:
        """SHA-256 of the events and windows, whatever file they came from."""
        digest = hashlib.sha256()
        for split in (self.train, self.val, self.test):
            digest.update(f"split of {len(split)}".encode())
            for sequence in split:
                digest.update(repr((sequence.start, sequence.end, list(sequence.types))).encode())
                digest.update(sequence.times.astype("<f8").tobytes())
                if not sequence.timed and sequence.locations is not None:
                    digest.update(sequence.locations.astype("<f8").tobytes())
        return digest.hexdigest()

    @cached_property
    def context_checksum(self) -> str:
        """The same for what the paper's model does not see: marks, regions, histories and the like."""
        digest = hashlib.sha256()
        for sequence in (*self.train, *self.val, *self.test):
            digest.update(
                repr((int(sequence.place_in_log()[1]), sequence.origin, sequence.timezone)).encode()
            )
            if sequence.magnitudes is not None:
                digest.update(sequence.magnitudes.astype("<f8").tobytes())
            if sequence.locations is not None and sequence.region is not None:
                digest.update(sequence.locations.astype("<f8").tobytes() + sequence.region.shape.wkb)
        if any(self.conditions):  # Without any, it is the checksum that earlier releases stored.
            windows, day = (*self.train, *self.val, *self.test), 86_400 / (unit_seconds(self.time_unit) or 1)
            start, end = min(window.start for window in windows), max(window.end for window in windows)
            digest.update(repr(self.conditions.within(start, end, day)).encode())
        if not self.landscape.is_empty:
            digest.update(self.landscape.checksum.encode())
        return digest.hexdigest()

    @cached_property
    def has_history(self) -> bool:
        return any(window.history is not None for window in (*self.train, *self.val))

    def describe(self) -> dict[str, Any]:
        """What a run records about its data."""
        splits = {"train": self.train, "val": self.val, "test": self.test}
        return {
            "checksum": self.checksum,
            "types": list(self.types),
            "time_unit": self.time_unit,
            "fixed_end": self.fixed_end,
            "resolution": self.resolution,
            "sequences": {name: len(split) for name, split in splits.items()},
            "events": {name: sum(map(len, split)) for name, split in splits.items()},
            **self.record,
        }
