"""How a source was read, in words. A misread shows at a glance, where a fitted model would hide it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from nsplightning.datamodules.readers.clock import Clock, recorded_clock
from nsplightning.datamodules.readers.options import USE_PLACES
from nsplightning.datamodules.readers.places.locating import bounds_text
from nsplightning.events import Region
from nsplightning.events.projection import recorded_projection
from nsplightning.reporting.words import duration

MOST_NAMED = 8
FILTERS = ("keep", "drop", "ranges", "start", "end", "region")
OVERRIDE = "Otherwise pass --data.missing_counts=zeros or gaps."
MISSING_BINS = {
    "given": ", as given",
    "zeros are written": f", since the file writes its zeros out. {OVERRIDE}",
    "neighbours": f", judged by the counts around them. {OVERRIDE}",
}
REGIONS = {
    "given": "as given",
    "model": "the model's",
    "box": "assumed to be the box round the events",
    "hull": "assumed to be the events' convex hull, slightly widened",
}


def reading_lines(record: Mapping[str, Any]) -> list[str]:
    """A few lines from a log's record. There are none for data that came from no file."""
    if "events_read" not in record:
        return []
    files = record["files"]
    source = files[0]["name"] + (f" and {len(files) - 1:,} more" if len(files) > 1 else "")
    types = record["type_counts"]
    columns = dict.fromkeys(_columns_text(file["columns"]) for file in files)
    lines = [
        f"Read {record['events_read']:,} events from {source}.",
        f"  Columns: {listed(columns, '; elsewhere ')}",
    ]
    if "first_time" in record:
        clock = _clock_text(recorded_clock(record))
        lines.append(f"  Times: {record['first_time']} to {record['last_time']}, {clock}")
    if "periods" in record:
        periods = [f"{split} {start} to {end}" for split, (start, end) in record["periods"].items()]
        history = f"; {count:,} earlier events are history" if (count := record["history_events"]) else ""
        lines.append(f"  Splits: {', '.join(periods)}{history}")
    return [
        *lines,
        *(
            f"  {line}"
            for line in (*recording_lines(record), *_place_lines(record), *landscape_lines(record))
        ),
        f"  Types: {listed(f'{name} ({count:,})' for name, count in types.items())}",
        f"  Rows left out: {_dropped_text(record['dropped']) or 'none'}",
    ]


def recording_lines(record: Mapping[str, Any]) -> list[str]:
    """What was assumed about counts, polls and gaps, and what was read beside the events."""
    clock, lines = recorded_clock(record), []
    if counts := record.get("counts"):
        width = duration(counts["width"], clock.time_unit)
        lines.append(
            f"Counts: {counts['total']:,} events in all, each put at random within {width} after its row's "
            "time. To read each row as one event, pass --data.count_column=none."
        )
        if (missing := counts["missing"]) and missing["zeros"] + missing["gaps"]:
            taken = " and ".join(
                f"{missing[kind]:,} as {kind}" for kind in ("zeros", "gaps") if missing[kind]
            )
            lines.append(f"Bins without a row: {taken}{MISSING_BINS[missing['reason']]}")
    if (share := record.get("kept_share", 1)) < 1:
        lines.append(f"Thinned: a random {100 * share:g}% of the events are kept (--data.kept_share)")
    if "polling_step" in record:
        step = duration(record["polling_step"], clock.time_unit)
        lines.append(
            f"Polling: times were recorded only every {step}, so each event is put at random within that "
            "step. If they really came so, pass --data.resolution=0."
        )
    if gaps := record.get("gaps"):
        lines.append(f"Not recorded: {_periods_text(gaps, clock)}")
    if "silences" in record:
        lines.append(f"Silent: {silences_text(record)}")
    if holidays := record.get("holidays"):
        lines.append(f"Holidays: {holidays['in_log']:,} within the events, from {holidays['name']}")
    if (covariates := record.get("covariates")) and covariates["columns"]:
        first, last = map(clock.label, covariates["span"])
        lines.append(f"Covariates: {listed(map(repr, covariates['columns']))}, from {first} to {last}")
    return lines


def silences_text(record: Mapping[str, Any]) -> str:
    clock = recorded_clock(record)
    # Their ends are estimates, which need no fractions of a second.
    digits = 0 if clock.is_calendar and np.diff(record["silences"]).min() * clock.date_seconds > 60 else 6
    silences = np.round(np.multiply(record["silences"], clock.date_seconds), digits) / clock.date_seconds
    return (
        f"{_periods_text(silences.tolist(), clock, MOST_NAMED)}. The log's usual rate and clustering cannot "
        "explain so long a silence, so the model does not learn from it, though tests count it. If nothing "
        "was recorded then, pass it in --data.gaps. If it was truly quiet, pass --data.silences=quiet."
    )


def _periods_text(periods: list[list[float]], clock: Clock, most: int = 3) -> str:
    """Their total length, and the longest of them."""
    longest = sorted(periods, key=lambda period: period[0] - period[1])
    total = duration(sum(end - start for start, end in periods), clock.time_unit)
    named = (f"{clock.label(start)} to {clock.label(end)}" for start, end in longest)
    return f"{total}, {listed(named, most=most)}"


def _place_lines(record: Mapping[str, Any]) -> list[str]:
    if "places" not in record:
        unread = next(filter(None, (file.get("unread_places") for file in record["files"])), None)
        return [f"Places: {unread[0]!r} and {unread[1]!r} are ignored. {USE_PLACES}"] if unread else []
    places, projection = record["places"], recorded_projection(record)
    unit = f" {projection.unit}" if projection.unit else ""
    kind = f"x and y in {projection.unit or 'no known unit'}"
    if projection.is_geographic:
        east, north = projection.to_file([0, 0])[0]
        kind = f"degrees, projected to km east and north of ({east:.2f}, {north:.2f})"
        if systems := dict.fromkeys(crs[:40] for file in record["files"] for crs in file.get("crs", [])):
            kind = f"from {listed(systems)} to {kind}"
    step = f"; resolution {places['resolution']:.2g}{unit}" if places["resolution"] else ""
    repeats = f"; {places['repeated']:,} repeat another" if places["repeated"] else ""
    area = f"{places['area']:,.0f}" if places["area"] >= 1000 else f"{places['area']:.4g}"
    bounds = bounds_text(Region.from_json(places["region"]).shape.bounds)
    return [
        f"Places: {kind}{step}{repeats}",
        f"Region: {REGIONS[places['region_from']]}, {bounds}, area {area}{unit and unit + '²'}"
        + (". Pass --data.region if you know it." if places["assumed"] else ""),
    ]


def landscape_lines(record: Mapping[str, Any]) -> list[str]:
    facts, lines = record.get("landscape", {}), []
    if controls := facts.get("controls"):
        source = f"of the type {controls['type']!r}" if controls["type"] else f"from {_layer_text(controls)}"
        lines.append(f"Population: sampled by {controls['count']:,} controls in the region, {source}")
    if offset := facts.get("offset"):
        column = f"{offset['column']!r} in " if offset["form"] in ("points", "polygons") else ""
        kind, other = "a density", "counts"
        if not offset["is_density"]:
            total = f"{offset['total']:,.0f}" if offset["total"] >= 100 else f"{offset['total']:.3g}"
            kind, other = f"counts, with {total} in the region", "density"
        empty = f"; {share:.0%} of the region has nobody" if (share := offset["empty_share"]) >= 0.005 else ""
        lines.append(f"Population: {column}{_layer_text(offset)}, as {kind}{empty}")
        if offset["form"] != "function":
            lines[-1] += f". Otherwise pass --data.offset_kind={other}."
    for source in facts.get("covariates", []):
        lines.append(
            f"Covariates of place: {listed(map(repr, source['columns'])) or 'none'} from "
            f"{_layer_text(source)}"
        )
    if grid := facts.get("grid"):
        (columns, rows), (x0, x1, y0, y1) = grid["shape"], grid["bounds"]
        unit = recorded_projection(record).unit
        size = f"{(x1 - x0) / columns:.3g} by {(y1 - y0) / rows:.3g}{f' {unit}' if unit else ''}"
        lines.append(f"Grid: {columns:,} by {rows:,} cells of {size}")
    return lines


def _layer_text(source: Mapping[str, Any]) -> str:
    if "form" not in source:
        return "the places given"
    return f"{source['name']} ({source['form']}, in {source['crs'] or 'the coordinates of the events'})"


def explain_losses(dropped: Mapping[str, int], options: Mapping[str, Any]) -> str:
    """For an error about too few events: what left out how many rows, and the options behind it."""
    losses = Counter({why: n for why, n in dropped.items() if why not in ("empty row", "repeated header")})
    if not losses:
        return ""
    given = [f"--data.{name}" for name in FILTERS if options.get(name) not in (None, {})]
    way_out = f" Loosen {' or '.join(given)}." if given else ""
    return f" Rows left out: {_dropped_text(dict(losses.most_common()))}.{way_out}"


def listed(items: Iterable[str], between: str = ", ", most: int = MOST_NAMED) -> str:
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return between.join(items[:most]) + more


def _dropped_text(dropped: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} ({why})" for why, count in dropped.items())


def _columns_text(columns: Mapping[str, list[str]]) -> str:
    return ", ".join(f"{role} from {' + '.join(map(repr, headers))}" for role, headers in columns.items())


def _clock_text(clock: Clock) -> str:
    if not clock.is_calendar:
        return f"in {clock.time_unit}" if clock.time_unit else "plain numbers in no known unit"
    spelling = "dates" if clock.spelling == "timestamp" else clock.spelling
    zone = f"in {clock.timezone}" if clock.timezone else "without a zone"
    return f"{spelling} {zone}, counted in {clock.time_unit}"
