"""From windows to training, validation and test sets."""

import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from nsplightning.datamodules.readers import EventLog, ReadOptions
from nsplightning.datamodules.readers.places.rounding import repeat_distance
from nsplightning.datamodules.readers.summary import explain_losses
from nsplightning.errors import InputError
from nsplightning.events import EventSequence, Splits

SPLITS = ("train", "val", "test")
PATTERN_SHARES = (0.8, 0.1, 0.1)


@contextmanager
def naming_losses(log: EventLog, options: ReadOptions) -> Iterator[None]:
    """Add to an error about too few events which filter left out how many."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error}{explain_losses(log.record['dropped'], options.to_dict())}") from None


def split_in_order(
    source: str, sequences: list[EventSequence], shares: Sequence[float], by_events: bool = False
) -> list[list[EventSequence]]:
    """Consecutive parts, in proportion to `shares` of the sequences or of their events.

    Each part gets at least one sequence that has an event to predict.
    """
    usable = [index for index, sequence in enumerate(sequences) if len(sequence) > 1]
    if len(usable) < len(shares):
        raise InputError(
            f"{source} is too small to split: that takes {len(shares)} windows with two events or more, "
            f"and it has {len(usable)}. Pass more events, or windows of another length."
        )
    totals = np.cumsum([0] + [len(sequence) if by_events else 1 for sequence in sequences])
    parts, first = [], 0
    for done, share in enumerate(np.cumsum(shares)[:-1] / sum(shares), 1):
        earliest = next(index for index in usable if index >= first) + 1
        stop = int(
            np.clip(np.abs(totals - share * totals[-1]).argmin(), earliest, usable[done - len(shares)])
        )
        parts.append(sequences[first:stop])
        first = stop
    return [*parts, sequences[first:]]


def given_splits(
    log: EventLog, windows: list[list[EventSequence]], shares: Sequence[float]
) -> list[list[EventSequence]]:
    """Group the `windows` of each sequence by the source's own splits. A missing one is cut from training."""
    parts: dict[str, list[EventSequence]] = {split: [] for split in SPLITS}
    for whole, own in zip(log.sequences, windows, strict=True):
        parts[log.split_of[whole.name]] += own
    if not parts["train"]:
        raise InputError(
            f"{log.source} has no training events. Add a file named train, or pass a single file."
        )
    lacking = [split for split in SPLITS if split == "train" or not parts[split]]
    wanted = [shares[SPLITS.index(split)] for split in lacking]
    parts.update(
        zip(lacking, split_in_order(log.source, parts["train"], wanted, by_events=True), strict=True)
    )
    return list(parts.values())


def build_splits(
    log: EventLog,
    parts: list[list[EventSequence]],
    fixed_end: bool,
    left_out: str = "outside the windows",
    *,
    history: bool = False,
    **facts: Any,
) -> Splits:
    """Join the parts with the log's record, in which events that no part has count as `left_out`.

    Args:
        history: Whether windows keep the events before them.
    """
    train, val, test = parts if history else ([s.without_history() for s in part] for part in parts)
    record = {**log.record, **facts}
    used = sum(len(sequence) for part in parts for sequence in part) + record.get("history_events", 0)
    if used < len(log.rows):
        record["dropped"] = {**record["dropped"], left_out: len(log.rows) - used}
    seen = {kind for sequence in train for kind in set(sequence.types)}
    if unseen := [kind for kind in log.types if kind not in seen]:
        record["types_not_in_training"] = unseen
        warnings.warn(
            f"{log.source}: the types {unseen} never occur in the training set, so the model will hold them "
            "to be very rare. Merge them with others, or leave them out with --data.drop.",
            stacklevel=2,
        )
    step = 0.0
    if "places" in record:
        step = max(record["places"]["rounding"], _repeat_distance(log, parts[0] + parts[1]))
        record["places"] = record["places"] | {"resolution": step}
    splits = Splits(train, val, test, log.types, log.time_unit, fixed_end, log.resolution, record, step)
    return replace(splits, landscape=log.landscape)


def _repeat_distance(log: EventLog, seen: list[EventSequence]) -> float:
    """Among the places of each sequence that training sees. It bounds the spreads, so tests get no say."""
    places = defaultdict(list)
    for index, part in enumerate(seen):
        places[part.place_in_log()[0] if part.timed else index % len(log.sequences)].append(part.locations)
    return repeat_distance(np.concatenate(own) for own in places.values())[1]  # type: ignore[arg-type]


def thinned_splits(log: EventLog, shares: tuple[float, float, float], seed: int) -> Splits:
    """Each point of each pattern goes to one of the splits, by chance and whatever the others do."""
    if log.split_of:
        raise InputError(
            f"{log.source} has a file for each split, but patterns are split point by point. Pass one of "
            "the files, or name the patterns in a column."
        )
    parts = thin(log.sequences, shares, seed)
    if not all(sum(map(len, part)) for part in parts):
        raise InputError(
            f"{log.source} has {len(log.rows):,} points, which is too few to split: one of training, "
            "validation and testing gets none. Pass more points."
        )
    return replace(build_splits(log, parts, fixed_end=True, history=True, shares=list(shares)), shares=shares)


def thin(patterns: Sequence[Any], shares: Sequence[float], seed: int) -> list[list[EventSequence]]:
    """For each split, its points of every pattern."""
    parts: list[list[EventSequence]] = [[] for _ in SPLITS]
    for pattern in patterns:
        draws = np.random.default_rng([seed, zlib.crc32(pattern.name.encode())]).random(len(pattern))
        goes_to = np.searchsorted(np.cumsum(shares)[:-1], draws)
        for index, split in enumerate(SPLITS):
            parts[index].append(pattern.select(goes_to == index, f"{pattern.name} {split}"))
    return parts
