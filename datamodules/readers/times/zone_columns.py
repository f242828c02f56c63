"""A column that names the zone of each row's local time."""

import re

import pandas as pd

from nsplightning.datamodules.readers.numbers import PLAIN
from nsplightning.datamodules.readers.options import NO_COLUMN, ReadOptions
from nsplightning.datamodules.readers.table import Table, as_text
from nsplightning.datamodules.readers.times.dates import offset_text
from nsplightning.datamodules.readers.times.headers import FIXED_ZONES, is_zone, words_of

ZONE_HEADER = r".*(?:time ?zone|\btz(?:id|name)?\b|(?:utc|gmt) ?offset|zeitzone|fuseau|zona horaria).*"
LOOSE_HEADER = r".*\b(?:zone|offset)\b.*"  # These serve only if they hold names of zones, or full offsets.
OTHERS_ZONE = r".*\b(?:user|author|account|customer|profile|server|display)\b.*"
# Weather services write "CST-6". POSIX's "CET-1" has the opposite sign, so only these are trusted.
AMERICAN = r"(?:[aecmph]|ak|s)[sd]t(-(?:[3-9]|1[01]))|gst(10)"


def find_zones(table: Table, options: ReadOptions) -> tuple[str | None, pd.Series | None]:
    """The column of zones, if there is one; and each row's zone, unless the column leaves a doubt."""
    given = options.zone_column
    if given == NO_COLUMN:
        return None, None
    for column in [table.require("zone_column", given)] if given else table.distinct_headers():
        words = " ".join(words_of(column))
        is_named = bool(given or re.fullmatch(ZONE_HEADER, words))
        if not (is_named or re.fullmatch(LOOSE_HEADER, words)):
            continue
        text = as_text(table.cells[column])
        names = {name: _zone(name, is_named=is_named) for name in text.unique() if name}
        zones = text.map(names)
        if given:
            way_out = "Write it as in America/Chicago or -06:00, or pass --data.zone_column=none."
            table.reject(zones.isna() & (text != ""), column, "names no zone, or several", way_out)
        is_clear = all(names.values()) and not re.fullmatch(OTHERS_ZONE, words)
        if given or (names and is_clear and options.reader_version >= 3):
            return column, zones
        if is_named and names:
            return column, None
    return None, None


def _zone(name: str, *, is_named: bool) -> str | None:
    """The zone as `find_zone` knows it. An abbreviation such as CST could mean several."""
    if match := re.fullmatch(AMERICAN, name.lower()):
        return offset_text(3600 * int(match[1] or match[2]))
    if re.fullmatch(PLAIN, name) and not re.fullmatch(r"[-+][01]\d[034][05]", name):
        is_hours = is_named and abs(float(name)) <= 14 and float(name) % 0.25 == 0
        return (offset_text(3600 * float(name)) or "UTC") if is_hours else None
    if name.isalpha():
        return FIXED_ZONES.get(name.lower()) if is_named else None
    return name if is_zone(name) else None
