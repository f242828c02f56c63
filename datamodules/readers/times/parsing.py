"""From a column of times, however written, to floats."""

import re
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from nsplightning.datamodules.readers.numbers import NUMBER_LIKE, parse_numbers
from nsplightning.datamodules.readers.options import NUMBER_FORMATS, ReadOptions
from nsplightning.datamodules.readers.table import SKIP_HINT, Table, as_text, is_blank
from nsplightning.datamodules.readers.times.dates import (
    COMPACT_DATE,
    COMPACT_DAY,
    offset_text,
    parse_dates,
)
from nsplightning.datamodules.readers.times.epochs import EPOCH_TICKS, are_samples, find_epoch, usual_epoch
from nsplightning.datamodules.readers.times.headers import Header, read_header
from nsplightning.errors import InputError
from nsplightning.events.units import unit_name
from nsplightning.events.zones import find_zone

EXCEL_1970 = 25_569
LEGACY_COMPACT_DATE = rf"{COMPACT_DAY}(?:[0-2]\d[0-5]\d[0-5]\d)?"


class Times(NamedTuple):
    """A column's times (NaN in empty cells), how it spells them, and the zone in which it shows them."""

    values: pd.Series
    spelling: str
    zone: str | None = None
    unit: str | None = "seconds"


def parse_times(table: Table, column: str, options: ReadOptions, zone: str | None = None) -> Times:
    """Parse the cells that are not empty, and reject the rows of those that are no time.

    Args:
        zone: That of the local times, unless their header names one. By default, the option's.
    """
    cells = table.cells[column]
    filled = ~is_blank(cells)
    header = Header() if options.is_legacy else read_header(column)
    if cells.dtype.kind == "m":
        return Times(cells.dt.total_seconds(), "number")
    if table.counts_samples or _holds_numbers(cells[filled], header, options):
        values = parse_numbers(table, column, options.decimal)
        table.reject(filled & values.isna(), column, "is not a finite number")
        return _scale_numbers(table, column, values, header, options)
    if options.day_first is None and header.date_pattern[:1] in ("d", "m"):
        options = replace(options, day_first=header.date_pattern[0] == "d")
    wall, offsets = _wall_times(table, column, cells[filled], options)
    way_out = (
        SKIP_HINT if wall.notna().any() else "Describe it with --data.time_format, such as '%d.%m.%Y %H:%M'."
    )
    table.reject(wall.isna(), column, "is not a date", way_out)
    wall = wall[wall.index.isin(table.cells.index)]
    if cells.dtype.kind != "M" and options.time_format != "excel" and not options.is_legacy:
        wall = _out_of_the_future(table, column, wall)
    local_zone = header.zone or zone or options.timezone
    if table.zones is not None and header.zone is None and offsets.isna().any():
        offsets = offsets.fillna(_offsets_by_row(table, column, wall[offsets[wall.index].isna()], options))
        wall = wall[wall.index.isin(table.cells.index)]
        options = replace(options, timezone=options.timezone or table.zones.mode()[0])
        table.facts["zones_by_row"] = True
    if header.vague_zone and offsets.isna().any():
        _note_vague_zone(table, column, header.vague_zone, local_zone)
    seconds, offset = _to_seconds(table, column, wall, offsets.reindex(wall.index), local_zone, options.dst)
    own_zone = getattr(getattr(cells.dtype, "tz", None), "key", None) if options.is_legacy else zone_of(cells)
    return Times(
        seconds.reindex(cells.index), "timestamp", options.timezone or own_zone or header.zone or offset
    )


def _offsets_by_row(table: Table, column: str, wall: pd.Series, options: ReadOptions) -> pd.Series:
    """How far local times are ahead of UTC, in seconds, each in the zone of its row."""
    offsets = pd.Series(np.nan, wall.index)
    for zone, own in wall.groupby(table.zones):
        offsets[own.index] = (own - _localize(table, column, own, zone, options.dst)).dt.total_seconds()
    return offsets


def zone_of(cells: pd.Series) -> str | None:
    """The name of the zone of a column of datetimes, whether zoneinfo, pytz or dateutil made it."""
    if getattr(cells.dtype, "tz", None) is None:
        return None
    try:
        name = re.sub(r".*zoneinfo/", "", pa.array(cells.iloc[:0]).type.tz)
        find_zone(name)
    except (InputError, pa.ArrowException, AttributeError, TypeError):
        return None  # The offset of the latest time stands in for it.
    return "UTC" if name == "+00:00" else name


def _note_vague_zone(table: Table, column: str, named: str, taken: str | None) -> None:
    table.facts["vague_zone"] = named
    if taken is None:
        table.note(
            f"column {column!r} names the zone {named}, which could mean several, so its times are taken at "
            "face value. Name the zone, as in --data.timezone=America/Chicago."
        )


def _out_of_the_future(table: Table, column: str, wall: pd.Series) -> pd.Series:
    """Where two-digit years would lie ahead, take the shortest run of years that has passed."""
    latest = datetime.now(UTC).year + 1
    if not wall.dt.year.between(latest + 1, 2068).any():
        return wall
    digits = as_text(table.cells[column])[wall.index]
    short = pd.Series(
        [str(year) not in text for year, text in zip(wall.dt.year, digits, strict=True)], wall.index
    )
    years = np.unique(wall.dt.year[short])
    if not (years > latest).any():
        return wall
    last = years[np.diff(years, append=years[0] + 100).argmax()]
    last -= 100 * (last > latest)
    moved = wall.mask(short & (wall.dt.year > last), wall - pd.DateOffset(years=100))
    period = " to ".join(map(str, sorted({moved[short].min().year, int(last)})))
    table.note(
        f"its two-digit years were read as {period}, since they would otherwise lie in the future. "
        "Write years in full if that is wrong."
    )
    return moved


def _holds_numbers(cells: pd.Series, header: Header, options: ReadOptions) -> bool:
    if cells.dtype.kind == "M":
        return False
    if options.time_format is not None:
        return options.time_format in NUMBER_FORMATS
    if cells.empty:
        return True
    sample = as_text(cells.iloc[:: max(1, len(cells) // 1000)])
    is_count = options.is_legacy or header.is_epoch or header.unit or options.time_unit
    if sample.str.fullmatch(LEGACY_COMPACT_DATE if is_count else COMPACT_DATE).mean() > 0.9:
        return False
    is_date = sample.str.contains(r"\. ?\d{1,2}\.") | sample.str.match(rf"{COMPACT_DAY} \d{{4}}")
    return bool((sample.str.fullmatch(NUMBER_LIKE) & ~is_date).mean() >= 0.5)


def _scale_numbers(
    table: Table, column: str, values: pd.Series, header: Header, options: ReadOptions
) -> Times:
    spelling = options.time_format
    if rate := options.sample_rate or table.facts.get("sample_rate"):
        return Times(values / rate, "number")
    if options.reader_version >= 3 and not (spelling or options.time_unit or table.benchmark):
        spelling = "number" if are_samples(table, values, header) else None
    if spelling is None and options.time_unit is None and not table.benchmark:
        spelling = (
            usual_epoch(values, header) if options.is_legacy else find_epoch(table, column, values, header)
        )
    if spelling in EPOCH_TICKS:
        return Times(values / EPOCH_TICKS[spelling], spelling, options.timezone or header.zone or "UTC")
    if options.time_unit and header.unit not in (None, unit_name(options.time_unit)):
        raise InputError(
            f"{table.name}: column {column!r} is in {header.unit}, but time_unit is {options.time_unit!r}. "
            f"Pass --data.time_unit={header.unit}, or correct the header."
        )
    return Times(values, "number", unit=options.time_unit or header.unit)


def _wall_times(
    table: Table, column: str, cells: pd.Series, options: ReadOptions
) -> tuple[pd.Series, pd.Series]:
    if cells.dtype.kind != "M" and options.time_format == "excel":
        days = parse_numbers(table, column, options.decimal)[cells.index] - EXCEL_1970
        cells = pd.to_datetime((days.where(days.abs() < 1e5) * 86_400_000).round(), unit="ms")
    if cells.dtype.kind != "M":
        text = as_text(cells)
        if options.time_format is None:
            return parse_dates(
                table, column, text, options.day_first, options.timezone, options.reader_version
            )
        try:
            has_zone = "%z" in options.time_format.lower()
            cells = pd.to_datetime(text, format=options.time_format, errors="coerce", utc=has_zone)
        except ValueError as error:
            raise InputError(f"The option time_format is no strptime pattern ({error}). Fix it.") from None
    cells = pd.Series(pd.DatetimeIndex(cells), cells.index).dt.as_unit("us")
    if cells.dt.tz is None:
        return cells, pd.Series(np.nan, cells.index)
    wall = cells.dt.tz_localize(None)
    return wall, (wall - cells.dt.tz_convert(None)).dt.total_seconds()


def _to_seconds(
    table: Table, column: str, wall: pd.Series, offsets: pd.Series, zone: str | None, dst: str | None
) -> tuple[pd.Series, str | None]:
    """Seconds since the epoch, and the offset of the latest time as a zone's name."""
    local = offsets.isna()
    utc = wall - pd.to_timedelta(offsets.fillna(0), unit="s").dt.as_unit("us")
    if zone is not None and local.any():
        utc[local] = _localize(table, column, wall[local], zone, dst)
    elif local.any() and not local.all():
        cause = "has no time zone, though other rows have one"
        raise table.error(local, column, cause, "Name its zone, as in --data.timezone=UTC.")
    seconds = pd.Series(utc.to_numpy(dtype="datetime64[us]").astype(np.int64) / 1e6, wall.index).where(
        utc.notna()
    )
    if local.any() or wall.empty:
        return seconds, None
    return seconds, offset_text(offsets[seconds.idxmax()]) or "UTC"


def _localize(table: Table, column: str, wall: pd.Series, zone_name: str, dst: str | None) -> pd.Series:
    """Local times in UTC. When clocks change, an hour comes twice or never."""
    zone = find_zone(zone_name)

    def to_utc(summer: bool, skipped: object) -> pd.Series:
        choice = np.full(len(wall), summer)
        return wall.dt.tz_localize(zone, ambiguous=choice, nonexistent=skipped).dt.tz_convert(None)

    skipped = "NaT" if dst is None else pd.Timedelta(hours=1 if dst == "later" else -1)
    summer, winter = to_utc(True, skipped), to_utc(False, skipped)
    earlier, later = summer.where(summer < winter, winter), summer.where(summer > winter, winter)
    if dst is not None:
        return earlier if dst == "earlier" else later
    way_out = "Check --data.timezone, or choose with --data.dst=earlier or --data.dst=later."
    table.reject(earlier.isna(), column, f"never came in {zone_name}, as clocks went forward", way_out)
    repeated = earlier < later
    if not repeated.any():
        return earlier
    # In a file that is in time order, the step back shows where the hour's second pass begins.
    for step in (1, -1):
        times = wall[repeated][::step]
        day = times.dt.normalize()
        stepped_back = (times.groupby(day).diff() < pd.Timedelta(0)).groupby(day).cummax()
        utc = earlier.mask(stepped_back.reindex(wall.index, fill_value=False), later)
        if stepped_back.groupby(day).any().all() and utc.dropna()[::step].is_monotonic_increasing:
            return utc
    raise table.error(
        repeated, column, f"is ambiguous: it came twice in {zone_name}, as clocks went back", way_out
    )
