"""Names for the columns of a file that has no header."""

import pandas as pd

from nsplightning.datamodules.readers.numbers import NUMBER_LIKE, plain_floats
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.table import TEXT, Table, as_text, sample_of
from nsplightning.datamodules.readers.times.joining import CLOCK
from nsplightning.datamodules.readers.times.spellings import could_be_date
from nsplightning.errors import InputError

ZMAP = {
    "longitude": (-180, 360),
    "latitude": (-90, 90),
    "year": (1000, 2200),
    "month": (1, 12),
    "day": (1, 31),
    "mag": (-5, 10),
    "depth": (-20, 1000),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 61),
}
ZMAP_WIDTHS = (9, 10, 13)  # Without seconds, and with three uncertainties.


def is_data(row: list[str]) -> bool:
    """Whether a first row tells of an event, rather than names columns."""
    cells = pd.Series([cell.strip() for cell in row if cell.strip()], dtype=TEXT)
    is_number = cells.str.fullmatch(NUMBER_LIKE)
    return bool(
        could_be_date("The file", cells).any() or is_number[:1].any() or 2 * is_number.sum() > len(cells)
    )


def name_columns(table: Table, options: ReadOptions) -> None:
    """Name the times among the numbered columns, if the user has not and the file leaves no doubt."""
    table.facts["header_row"] = None
    if options.time_column is not None:
        return
    samples = {name: text for name, cells in table.cells.items() if len(text := sample_of(cells))}
    if _is_zmap(list(samples.values())):
        table.cells = table.cells.rename(columns=dict(zip(samples, ZMAP, strict=False)))
        table.cells["year"] = _whole_years(table.cells)
        table.facts["layout"] = "ZMAP"
        return
    if not options.reads_times:
        return
    clocks = [name for name, text in samples.items() if text.str.fullmatch(CLOCK).mean() > 0.5]
    dates = [name for name, text in samples.items() if could_be_date(table.name, text).mean() > 0.5]
    dates = [name for name in dates if name not in clocks] or dates[:1]
    clocks = [name for name in clocks if name not in dates]
    times = dates if len(samples) > 1 else list(samples)
    if len(times) != 1 or len(clocks) > 1:
        raise InputError(
            f"{table.name} has no header, and it is not clear which of its {len(samples)} columns has the "
            "times. Add a header row, or pass --data.time_column=column1 or the like."
        )
    names = {times[0]: "date", clocks[0]: "time"} if clocks else {times[0]: "time"}
    table.cells = table.cells.rename(columns=names)
    others = [name for name in samples if name not in names]
    is_named = options.type_column or options.sequence_column or options.magnitude_column
    if others and not (is_named or options.reads_places):
        is_day = not clocks and not samples[times[0]].str.contains(":").any()
        table.note(
            f"it has no header, so only its {'dates' if is_day else 'times'} were read. Add one, or name "
            f"other columns as in --data.type_column={others[0]}."
        )


def _is_zmap(columns: list[pd.Series]) -> bool:
    if len(columns) not in ZMAP_WIDTHS:
        return False
    numbers = [plain_floats(text.str.replace(",", ".")).dropna() for text in columns]
    return all(
        values.between(*bounds).mean() > 0.9 if len(values) else name in ("mag", "depth")
        for values, (name, bounds) in zip(numbers, ZMAP.items(), strict=False)
    )


def _whole_years(cells: pd.DataFrame) -> pd.Series:
    """ZMAP's years may have decimals, which round up to the next year late in December."""
    years, months = (plain_floats(as_text(cells[name]).str.replace(",", ".")) for name in ("year", "month"))
    if (years % 1 > 0).any():
        years = (years - (months - 0.5) / 12).round()
    return as_text(years).where(years.notna(), cells["year"])
