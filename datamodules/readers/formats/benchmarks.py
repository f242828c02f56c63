"""The layouts of point-process benchmarks: EasyTPP, Neural Hawkes, and TiDeH's retweet cascades."""

import json
import re
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.formats.catalogs import is_geojson, read_geojson
from nsplightning.datamodules.readers.formats.folders import plain_name
from nsplightning.datamodules.readers.formats.pickles import load_plain_pickle
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.table import Table
from nsplightning.errors import InputError

SPLIT_NAMES = {
    "train": "train",
    "dev": "val",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
}
CASCADE_START = re.compile(r"\d+ +[\d.]+ *[\r\n]+0(\.0*)? +\d+\s")
GAPS, SUMMED_GAPS = "time_since_last_event", "summed_gaps"
LAYOUT = "Each sequence needs a 'time_since_start' and a 'type_event' for every event."


def read_json(name: str, text: str, options: ReadOptions) -> list[Table]:
    """EasyTPP's sequences, GeoJSON, or objects that are one event each; in an array or as JSON Lines."""
    content = _parse_json(name, text)
    if len(content) == 1 and isinstance(content[0], dict) and content[0].keys() & SPLIT_NAMES.keys():
        return _split_tables(name, content[0])
    if not content or not all(isinstance(entry, dict) for entry in content):
        raise InputError(f"{name} holds no list of objects. Write an object for each event or sequence.")
    if is_geojson(content):
        return [read_geojson(name, content, options)]
    if "time_since_start" in content[0]:
        return [_sequence_table(name, content, content[0].get("dim_process"))]
    if len(content) == 1 and options.reader_version >= 3:
        content = _wrapped_events(content[0]) or content
    return [Table(name, pd.DataFrame(content, index=range(1, len(content) + 1), dtype=object))]


def _wrapped_events(answer: dict[str, Any], depth: int = 3) -> list[Any]:
    """The longest list of objects in an API's answer, such as that under "results"."""
    lists = [
        own for own in answer.values() if isinstance(own, list) and all(isinstance(e, dict) for e in own)
    ]
    lists += [_wrapped_events(own, depth - 1) for own in answer.values() if isinstance(own, dict) and depth]
    return max(lists, key=len, default=[])


def read_pickle(name: str, data: bytes) -> list[Table]:
    content = load_plain_pickle(name, data)
    return _split_tables(name, content if isinstance(content, dict) else {})


def read_cascade(name: str, text: str) -> Table:
    """A summary line, then the seconds and the follower count of a tweet and each of its retweets."""
    rows = [line.split(maxsplit=1) for line in text.splitlines()[1:]]
    cells = pd.DataFrame(rows, index=range(2, len(rows) + 2), columns=["time", "followers"])
    return Table(name, cells.assign(sequence=plain_name(name).stem).dropna(subset="time"), benchmark=True)


def _parse_json(name: str, text: str) -> list[Any]:
    decoder, space = json.JSONDecoder(), re.compile(r"\s*")
    values, position = [], 0
    try:
        while (position := space.match(text, position).end()) < len(text):  # type: ignore[union-attr]
            value, position = decoder.raw_decode(text, position)
            values.append(value)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name} is not valid JSON or JSON Lines ({error}). Fix it, or save it as CSV."
        ) from None
    return values[0] if len(values) == 1 and isinstance(values[0], list) else values


def _split_tables(name: str, content: dict[Any, Any]) -> list[Table]:
    filled = {key: value for key, value in content.items() if isinstance(value, list) and value}
    tables = []
    for key in [key for key in filled if key in SPLIT_NAMES]:
        tables.append(_sequence_table(name, filled.pop(key), content.get("dim_process")))
        tables[-1].split = SPLIT_NAMES[key]
    if not tables:
        raise InputError(f"{name} has no list of sequences under 'train', 'dev' or 'test'. {LAYOUT}")
    if filled:
        tables[0].note(f"the lists under {list(filled)} belong to no split, and were not read.")
    return tables


def _sequence_table(name: str, sequences: list[Any], type_count: Any) -> Table:
    # A small pickle can repeat one long list many times, so count before copying anything.
    limits.check_rows(name, sum(len(sequence) for sequence in sequences if isinstance(sequence, list)))
    times, types = zip(*(_columns(name, *entry) for entry in enumerate(sequences)), strict=True)
    lengths = list(map(len, times))
    limits.check_rows(name, sum(lengths))
    columns = {"time": list(chain.from_iterable(times)), "type": list(chain.from_iterable(types))}
    if not set(map(type, chain(*columns.values()))) <= {int, float, str, type(None)}:
        raise InputError(f"{name} has a time or a type that is neither a number nor text. {LAYOUT}")
    cells = pd.DataFrame({**columns, "sequence": np.repeat(np.arange(len(lengths)), lengths)})
    cells.index += 1
    table = Table(name, cells, benchmark=True)
    if isinstance(type_count, int) and pd.api.types.is_integer_dtype(cells["type"]):
        limits.require_within(name, type_count, limits.MAX_TYPES, "types", "Check its dim_process.")
        if cells["type"].between(0, type_count - 1).all():
            table.types = tuple(map(str, range(type_count)))
    _check_gaps(table, sequences, lengths)
    if 0 in lengths:
        table.note(
            f"{lengths.count(0):,} of its sequences have no events, and so no window; they are left out."
        )
    return table


def _check_gaps(table: Table, sequences: list[Any], lengths: list[int]) -> None:
    """The layout says everything twice. Offer the sums of the gaps too, and see whether they agree."""
    gaps: list[Any] = []
    for sequence, length in zip(sequences, lengths, strict=True):
        own = [event.get(GAPS) for event in sequence] if isinstance(sequence, list) else sequence.get(GAPS)
        if not (isinstance(own, list) and len(own) == length and set(map(type, own)) <= {int, float}):
            return
        gaps += own
    if table.cells["time"].dtype.kind not in "fi":
        return
    times, by_sequence = table.cells["time"], table.cells["sequence"]
    steps = times.groupby(by_sequence).diff()
    stated = pd.Series(gaps, times.index, dtype=float).where(steps.notna())
    rounding = 1e-6 * times.abs() + 0.01 * steps.abs().mean()  # Many files went through 32-bit floats.
    first = times.groupby(by_sequence).transform("first")
    table.cells[SUMMED_GAPS] = first + stated.fillna(0).groupby(by_sequence).cumsum()
    if (wrong := (stated - steps).abs() > rounding).any():
        row = wrong.idxmax()
        table.time_doubt = (
            f"{wrong.sum():,} of its gaps contradict its times: in sequence {by_sequence[row]}, {GAPS!r} is "
            f"{stated[row]:g} where the times are {steps[row]:g} apart. The times were read. "
            f"Settle it with --data.time_column=time or --data.time_column={SUMMED_GAPS}."
        )


def _columns(name: str, index: int, sequence: Any) -> tuple[list[Any], list[Any]]:
    """A sequence's times and types, from parallel lists or from a list of events."""
    try:
        if isinstance(sequence, list):
            return [event["time_since_start"] for event in sequence], [
                event["type_event"] for event in sequence
            ]
        times, types = sequence["time_since_start"], sequence["type_event"]
    except (KeyError, TypeError):
        raise InputError(f"{name}, sequence {index}: this is not EasyTPP's layout. {LAYOUT}") from None
    if not (isinstance(times, list) and isinstance(types, list) and len(times) == len(types)):
        raise InputError(
            f"{name}, sequence {index}: its times and types are not lists of one length. {LAYOUT}"
        )
    return times, types
