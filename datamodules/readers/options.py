"""What a user can say about a file of events."""

import codecs
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import pairwise
from math import inf, isfinite
from numbers import Real
from pathlib import Path
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd

from nsplightning.errors import InputError, require_count
from nsplightning.events import Region
from nsplightning.events.zones import find_zone

NO_COLUMN = "none"
NUMBER_FORMATS = ("number", "epoch_s", "epoch_ms", "epoch_us", "epoch_ns")
PERIOD = r"[-+.\d][-+.:\d TZ]*/ ?[-+.\d][-+.:\d TZ]*"
PLACE_OPTIONS = ["longitude_column", "latitude_column", "x_column", "y_column", "region", "space_unit", "crs"]
POPULATION_OPTIONS = ("controls", "offset", "offset_column", "offset_kind")
USE_PLACES = (
    "To model places, use custom_spacetime (--data.read=both) or custom_spatial (--data.read=places)."
)


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. What is left as None is worked out from the file, or refused if it is ambiguous.

    `CustomDataModule` takes the same options, and describes each.
    """

    time_column: str | list[str] | None = None
    type_column: str | None = None
    sequence_column: str | None = None
    id_column: str | None = None
    bins: list[float] | None = None
    bin_names: list[str] | None = None
    keep: dict[str, list[str | float]] = field(default_factory=dict)
    drop: dict[str, list[str | float]] = field(default_factory=dict)
    ranges: dict[str, list[float]] = field(default_factory=dict)
    time_format: str | None = None
    time_unit: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    dst: Literal["earlier", "later"] | None = None
    start: str | float | None = None
    end: str | float | None = None
    span: Literal["shared", "own"] | None = None
    resolution: str | float | None = None
    seed: int = 0
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    skip_bad_rows: bool = False
    magnitude_column: str | None = None
    reader_version: Literal[1, 2, 3] = 3
    repeats: Literal["keep", "drop"] | None = None
    read: Literal["times", "places", "both"] = "times"
    region: Any = None
    longitude_column: str | None = None
    latitude_column: str | None = None
    x_column: str | None = None
    y_column: str | None = None
    space_unit: str | None = None
    count_column: str | None = None
    missing_counts: Literal["zeros", "gaps"] | None = None
    kept_share: float | None = None
    gaps: Any = None
    crs: str | int | None = None
    zone_column: str | None = None
    type_pattern: str | None = None
    year: int | None = None
    sample_rate: float | None = None
    holidays: Any = None
    covariates: Any = None
    silences: Literal["gaps", "quiet"] | None = None
    controls: Any = None
    offset: Any = None
    offset_column: str | None = None
    offset_kind: Literal["counts", "density"] | None = None

    def __post_init__(self) -> None:
        self._check_places()
        require_count("seed", self.seed, least=0)
        self._check_bins()
        for name, choices in {
            "dst": ("earlier", "later"),
            "span": ("shared", "own"),
            "decimal": (".", ","),
            "repeats": ("keep", "drop"),
            "missing_counts": ("zeros", "gaps"),
            "silences": ("gaps", "quiet"),
            "offset_kind": ("counts", "density"),
        }.items():
            if getattr(self, name) not in (None, *choices):
                self._refuse(name, f"{choices[0]!r} or {choices[1]!r}")
        if self.reader_version not in (1, 2, 3):
            self._refuse("reader_version", "1, 2 or 3")
        if self.kept_share is not None and not 0 < self.kept_share <= 1:
            self._refuse("kept_share", "a share above 0 and up to 1, such as 0.01")
        if self.sample_rate is not None and not 0 < self.sample_rate < inf:
            self._refuse("sample_rate", "the samples in a second, such as 30000")
        if self.year is not None and self.year not in range(1000, 10_000):
            self._refuse("year", "a year in full, such as 2024")
        try:
            re.compile(self.type_pattern or "")
        except re.error as error:
            self._refuse("type_pattern", f"a regular expression ({error})")
        self._check_gaps()
        self._check_side_tables()
        self._check_population()
        if not isinstance(self.time_column, str | None) and not (
            isinstance(self.time_column, list | tuple)
            and 1 <= len(self.time_column) <= 6
            and all(isinstance(name, str) for name in self.time_column)
        ):
            self._refuse("time_column", "a header, or a list of up to six such as [date, time]")
        if any(len(bounds) != 2 or not bounds[0] <= bounds[1] for bounds in self.ranges.values()):
            self._refuse("ranges", "the least and the greatest value of each column, such as {mag: [2, 9]}")
        for name in ("keep", "drop"):
            if not all(isinstance(values, list | tuple) for values in getattr(self, name).values()):
                self._refuse(name, "a list of values for each column, such as {type: [a, b]}")
        if self.time_format not in (None, "excel", *NUMBER_FORMATS) and "%" not in str(self.time_format):
            self._refuse(
                "time_format", f"{', '.join(NUMBER_FORMATS)}, excel or a pattern such as '%d.%m.%Y %H:%M'"
            )
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            self._refuse("delimiter", "the one character that separates cells")
        if self.timezone is not None:
            find_zone(self.timezone)
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            self._refuse("encoding", "a name that Python knows, such as cp1252 or shift_jis")

    @property
    def is_legacy(self) -> bool:
        """Whether to read as version 1 did, mistakes included, so that its runs find their data again."""
        return self.reader_version == 1

    @property
    def reads_times(self) -> bool:
        return self.read != "places"

    @property
    def reads_places(self) -> bool:
        return self.read != "times"

    def _check_places(self) -> None:
        if self.read not in ("times", "places", "both"):
            self._refuse("read", "'times', 'places' or 'both'")
        object.__setattr__(self, "region", _as_json(self.region))
        given = [name for name in (*PLACE_OPTIONS, *POPULATION_OPTIONS) if getattr(self, name) is not None]
        if given and not self.reads_places:
            raise InputError(f"The option {given[0]} is for places, and only times are read. {USE_PLACES}")
        if [name for name in given if name in PLACE_OPTIONS[:4]] not in (
            [],
            PLACE_OPTIONS[:2],
            PLACE_OPTIONS[2:4],
        ):
            raise InputError(
                "The columns of places come in a pair. Pass both longitude_column and latitude_column, or "
                "both x_column and y_column."
            )
        for name in () if self.reads_times else ("start", "end", "time_column", "gaps", "holidays"):
            if getattr(self, name) is not None:
                raise InputError(
                    f"The option {name} is for times, and only places are read. Leave it out, or use "
                    "custom_spacetime (--data.read=both)."
                )

    def _check_gaps(self) -> None:
        """Leave `gaps` as a path, or as pairs of text."""
        gaps = _as_json(self.gaps)
        if isinstance(gaps, str) and re.fullmatch(PERIOD, gaps) and not Path(gaps).exists():
            gaps = [gaps]
        if gaps is not None and not isinstance(gaps, str):
            listed = gaps if isinstance(gaps, list | tuple) else [gaps]
            gaps = [gap.split("/") if isinstance(gap, str) else gap for gap in listed]
            if not all(isinstance(gap, list | tuple) and len(gap) == 2 for gap in gaps):
                self._refuse("gaps", "a file, or periods as in [[2024-01-05, 2024-01-08]] or [3.5/7, 9/12]")
            gaps = [[str(time).strip() for time in gap] for gap in gaps]
        object.__setattr__(self, "gaps", gaps)

    def _check_side_tables(self) -> None:
        """Leave the holidays as text, a DataFrame or a list of texts."""
        for name in ("holidays", "covariates"):
            if isinstance(getattr(self, name), os.PathLike):
                object.__setattr__(self, name, os.fspath(getattr(self, name)))
        if not isinstance(self.holidays, str | pd.DataFrame | None):
            if not isinstance(self.holidays, Iterable):
                self._refuse("holidays", "a country's code in quotes such as 'US', a file, or dates")
            object.__setattr__(self, "holidays", [str(date) for date in self.holidays])

    def _check_population(self) -> None:
        """Leave the name of the controls' type as text."""
        if isinstance(self.controls, Real | np.bool_):
            object.__setattr__(self, "controls", str(self.controls))
        if self.controls is not None and self.offset is not None:
            raise InputError("The options controls and offset each say where people live. Pass one of them.")
        if self.offset is None and (self.offset_column or self.offset_kind):
            raise InputError(
                "The options offset_column and offset_kind describe an offset. Pass --data.offset too."
            )

    def _check_bins(self) -> None:
        edges, names = self.bins or [], self.bin_names
        if not all(map(isfinite, edges)) or any(low >= high for low, high in pairwise(edges)):
            self._refuse("bins", "finite numbers in increasing order")
        if names is not None and not (edges and len(set(names)) == len(names) == len(edges) + 1):
            self._refuse("bin_names", "bins as well, and one more distinct name than bins has edges")

    def _refuse(self, name: str, wanted: str) -> NoReturn:
        raise InputError(f"The option {name} is {getattr(self, name)!r}. Pass {wanted}.")

    def to_dict(self) -> dict[str, Any]:
        """The options that differ from their defaults, as JSON. A model keeps the side tables itself."""
        in_model: dict[str, Any] = dict.fromkeys(["holidays", "covariates", *POPULATION_OPTIONS])
        if isinstance(self.controls, str):  # New files may have that type too.
            del in_model["controls"]
        defaults, own = asdict(ReadOptions()), asdict(replace(self, **in_model))
        return {name: value for name, value in own.items() if value != defaults[name]}

    @classmethod
    def from_dict(cls, spec: Mapping[str, Any]) -> "ReadOptions":
        known = [option.name for option in fields(cls)]
        for name in spec:
            if name not in known:
                raise InputError(f"There is no option {name!r}. The options are {', '.join(known)}.")
        return cls(**spec)


def _as_json(region: Any) -> Any:
    """A path, an array, a `Region` or a shape of another library, as a config file could hold it."""
    if isinstance(region, os.PathLike):
        return os.fspath(region)
    if isinstance(region, Region):
        return region.to_json()
    return region.tolist() if hasattr(region, "tolist") else getattr(region, "__geo_interface__", region)
