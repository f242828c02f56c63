"""How a source was read, in words. A misread shows at a glance, where a fitted model would hide it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from nsplightning.datamodules.readers.clock import Clock, recorded_clock

MOST_NAMED = 8
FILTERS = ("keep", "drop", "ranges", "start", "end")


def reading_lines(record: Mapping[str, Any]) -> list[str]:
    """A few lines from a log's record. There are none for data that came from no file."""
    if "first_time" not in record:
        return []
    files = record["files"]
    source = files[0]["name"] + (f" and {len(files) - 1:,} more" if len(files) > 1 else "")
    types = record["type_counts"]
    columns = dict.fromkeys(_columns_text(file["columns"]) for file in files)
    return [
        f"Read {record['events_read']:,} events from {source}.",
        f"  Columns: {listed(columns, '; elsewhere ')}",
        f"  Times: {record['first_time']} to {record['last_time']}, {_clock_text(recorded_clock(record))}",
        f"  Types: {listed(f'{name} ({count:,})' for name, count in types.items())}",
        f"  Rows left out: {_dropped_text(record['dropped']) or 'none'}",
    ]


def explain_losses(dropped: Mapping[str, int], options: Mapping[str, Any]) -> str:
    """For an error about too few events: what left out how many rows, and the options behind it."""
    losses = Counter({why: n for why, n in dropped.items() if why not in ("empty row", "repeated header")})
    if not losses:
        return ""
    given = [f"--data.{name}" for name in FILTERS if options.get(name) not in (None, {})]
    way_out = f" Loosen {' or '.join(given)}." if given else ""
    return f" Rows left out: {_dropped_text(dict(losses.most_common()))}.{way_out}"


def listed(items: Iterable[str], between: str = ", ") -> str:
    items = list(items)
    more = f" and {len(items) - MOST_NAMED:,} more" if len(items) > MOST_NAMED else ""
    return between.join(items[:MOST_NAMED]) + more


def _dropped_text(dropped: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} ({why})" for why, count in dropped.items())


def _columns_text(columns: Mapping[str, list[str]]) -> str:
    return ", ".join(f"{role} from {' + '.join(map(repr, headers))}" for role, headers in columns.items())


def _clock_text(clock: Clock) -> str:
    if not clock.is_calendar:
        return f"in {clock.time_unit}" if clock.time_unit else "plain numbers in no known unit"
    spelling = "dates" if clock.spelling == "timestamp" else clock.spelling
    zone = f"in {clock.timezone}" if clock.timezone else "without a zone"
    return f"{spelling} {zone}, counted in seconds"
