"""Whether a column of numbers counts from 1970, and in which unit."""

import pandas as pd

from nsplightning.datamodules.readers.table import Table, matching_columns, sample_of
from nsplightning.datamodules.readers.times.dates import COMPACT_DAY
from nsplightning.datamodules.readers.times.headers import Header
from nsplightning.events.units import unit_seconds

EPOCH_TICKS = {"epoch_s": 1.0, "epoch_ms": 1e3, "epoch_us": 1e6, "epoch_ns": 1e9}
EPOCH_SECONDS = (1e8, 4.2e9)  # 1973 to 2103
EARLIEST_SECONDS = -3e10  # about the year 1000
SECONDS_TO_1990 = 631_152_000
SAMPLE_WORDS = {"frame", "frames", "samples", "spike", "spikes", "tick", "ticks"}
EXCEL_DAYS = (32_874, 54_789)  # 1990 to 2050
MONTH_AND_DAY = r"(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
SHORT_YEAR_DATE = rf"\d\d{MONTH_AND_DAY}(?:(?:[01]\d|2[0-3])[0-5]\d(?:[0-5]\d)?)?"
FEWEST_PROVING = 8  # So many numbers do not all spell dates by chance.


def usual_epoch(values: pd.Series, header: Header) -> str | None:
    """The epoch under which all values lie between 1973 and 2103."""
    for name, ticks in _allowed(header).items():
        if EPOCH_SECONDS[0] <= values.min() / ticks and values.max() / ticks <= EPOCH_SECONDS[1]:
            return name
    return None


def are_samples(table: Table, values: pd.Series, header: Header) -> bool:
    """Whether numbers that could be an epoch are rather a recorder's ticks. If so, that is announced.

    An hour at 30 kHz reaches 1973. Few logs end before 1990, but for catalogs of earthquakes.
    """
    settle = "Pass the samples in a second as --data.sample_rate, or their unit as --data.time_unit"
    if table.counts_samples:
        table.note(f"its times are sample numbers, at a rate that it does not name. {settle}.")
        return True
    name = None if header.is_epoch else usual_epoch(values, header)
    if name is None or matching_columns(table.cells.columns, ["mag", "latitude"]):
        return False
    if values.max() / EPOCH_TICKS[name] >= SECONDS_TO_1990 and not header.stem & SAMPLE_WORDS:
        return False
    first = pd.Timestamp(int(values.min() / EPOCH_TICKS[name]), unit="s").year
    table.note(
        f"its times were read as plain numbers, but could be dates from {first} on. {settle}; for dates, "
        f"pass --data.time_format={name}."
    )
    return True


def find_epoch(table: Table, column: str, values: pd.Series, header: Header) -> str | None:
    """The spelling of the numbers as an epoch, or None if they are plain. A doubt is announced."""
    values = values.dropna()
    if values.empty:
        return None
    if header.unit is None and not header.is_epoch:
        _check_for_dates(table, column, values)
    if name := usual_epoch(values, header):
        return name
    real = values[~values.isin([0, -1])]  # Either stands for a missing date, if the rest lie far from it.
    if len(real) > 2 and real.max() < 2 * real.min() and (name := usual_epoch(real, header)):
        return name
    return _early_epoch(table, values, header)


def _allowed(header: Header) -> dict[str, float]:
    seconds = unit_seconds(header.unit)
    return {name: ticks for name, ticks in EPOCH_TICKS.items() if seconds in (None, 1 / ticks)}


def _early_epoch(table: Table, values: pd.Series, header: Header) -> str | None:
    """Dates before 1973 look like the readings of a fine stopwatch, so they need more proof."""
    low, high, largest = values.min(), values.max(), values.abs().max()
    fitting = (
        n
        for n, ticks in _allowed(header).items()
        if low / ticks >= EARLIEST_SECONDS and high / ticks <= EPOCH_SECONDS[1]
    )
    name = next(fitting, None)
    if name == "epoch_s" and largest > EPOCH_SECONDS[1] and header.unit is None:
        name = next(fitting)
    if name is None or header.is_epoch:
        return name
    if not (low < -1e7 or (largest > EPOCH_SECONDS[1] and low > largest / 1000 and header.unit is None)):
        return None
    is_catalog = matching_columns(table.cells.columns, ["mag", "latitude"])
    proved = name == "epoch_ms" and bool(low < 0 or is_catalog)
    first = pd.Timestamp(int(low / EPOCH_TICKS[name]), unit="s").year
    ours, other = f"dates from {first} on", "plain numbers"
    if not proved:
        ours, other = other, ours
    table.note(
        f"its times were read as {ours}, but could be {other}. "
        f"Settle it with --data.time_format={name} or --data.time_format=number."
    )
    return name if proved else None


def _check_for_dates(table: Table, column: str, values: pd.Series) -> None:
    if EXCEL_DAYS[0] <= values.min() and values.max() <= EXCEL_DAYS[1]:
        table.note(
            "its times were read as plain numbers, but could be a spreadsheet's dates. "
            "Settle it with --data.time_format=excel or --data.time_format=number."
        )
    text = sample_of(values)
    if text.str.fullmatch(rf"{COMPACT_DAY}(?:\.\d+|[0-2]\d[0-5]\d(?:[0-5]\d)?)").all():
        cause = "is ambiguous: it could be a number, or a date that a spreadsheet took for one"
        way_out = "Write the dates out, or pass --data.time_format as a pattern, number or epoch_ms."
        raise table.error(values.notna(), column, cause, way_out)
    if text.nunique() < FEWEST_PROVING or not text.str.fullmatch(SHORT_YEAR_DATE).all():
        return
    digits = len(text.iloc[0])
    way_out = (
        f"Settle it with --data.time_format={'%y%m%d%H%M%S'[:digits]}, or with number, epoch_s or epoch_ms."
    )
    if digits > 6:
        cause = "is ambiguous: it could be an epoch, or a date with a two-digit year"
        raise table.error(values.notna(), column, cause, way_out)
    table.note(f"its times were read as plain numbers, but could be dates with two-digit years. {way_out}")
