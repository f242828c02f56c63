"""The terms in compiled code: their tables, and their rates and integrals between events.

A term's `table` has one of three forms. Its own methods define it, and tests compare with those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsplightning.model.terms import Term, merged, summed
from nsplightning.model.time_terms import SHORT_LEAD, rows_after
from nsplightning.numerics.arrays import Floats, Integers, Record, Records, count_up_to
from nsplightning.numerics.elementary import exp, log
from nsplightning.numerics.jit import compiled, inline, inner
from nsplightning.numerics.references import by_reference

ALL_KINDS = -2
"""The child of a term that is the sum over all kinds."""

PIECE = np.dtype([(name, "f8") for name in ("knot", "value", "slope", "area")])
CYCLE = np.dtype(
    [(name, "i8") for name in ("child", "first_piece", "first_era", "last_era")]
    + [(name, "f8") for name in ("period", "width", "mean")]
)
TREND = np.dtype([("child", "i8")] + [(name, "f8") for name in ("initial", "scale", "power", "origin")])
RENEWAL = np.dtype([("child", "i8"), ("knots", "i8")])
FORMS = {"periodic": CYCLE, "power": TREND, "by_age": RENEWAL}


@by_reference
class TermTables(NamedTuple):
    cycles: Records
    trends: Records  # those of one shape are neighbours
    renewals: Records
    first_pieces: Integers  # by renewal and the latest event's kind; last, before any event
    pieces: Records
    era_ends: Floats  # Each cycle's clock runs evenly within an era.
    offsets: Floats
    skipped: Floats


def tables_of_terms(terms: Sequence[Term], kinds: Sequence[str]) -> TermTables:
    """Terms without a table are left out."""
    records, first_pieces = {form: list[tuple[float, ...]]() for form in FORMS}, []
    pieces, eras, piece_count, era_count = [np.empty((0, 4))], [np.empty((3, 0))], 0, 0
    by_child = [(term.table, kinds.index(term.child)) for term in merged(terms)]
    for table, child in by_child + [(term.table, ALL_KINDS) for term in summed(terms)]:
        if table is None:
            continue
        numbers = {"child": child, "first_piece": piece_count, "first_era": era_count, **table.numbers}
        eras.append(table.eras)
        era_count += table.eras.shape[1]
        numbers["last_era"] = era_count - 1
        records[table.form].append(tuple(numbers[name] for name in FORMS[table.form].names or ()))
        if profile := table.profile:
            if table.form == "by_age":
                first_pieces.append(piece_count + len(profile.knots) * rows_after(table.after, kinds))
            pieces.append(np.column_stack([np.resize(profile.knots, len(profile.values)), *profile[1:4]]))
            piece_count += len(profile.values)
    return TermTables(
        np.array(records["periodic"], CYCLE),
        np.array(sorted(records["power"], key=lambda trend: trend[2:]), TREND),
        np.array(records["by_age"], RENEWAL),
        np.array(first_pieces, np.int64).reshape(-1, len(kinds) + 1),
        np.concatenate(pieces).ravel().view(PIECE),
        *np.ascontiguousarray(np.hstack(eras)),
    )


@inline
def value_at(piece: Record, x: float) -> float:
    return max(piece.value + (x - piece.knot) * piece.slope, 0.0)


@inline
def area_at(piece: Record, x: float) -> float:
    into = x - piece.knot
    return piece.area + into * (piece.value + into * 0.5 * piece.slope)


@inline
def era_of(tables: TermTables, cycle: Record, time: float) -> int:
    return cycle.first_era + count_up_to(tables.era_ends[cycle.first_era : cycle.last_era], time)


@inline
def within_period(phase: float, period: float) -> float:
    """Rounding may leave a phase outside its table."""
    return abs(phase) if abs(phase) < period else period


@inline
def phase_of(tables: TermTables, cycle: Record, era: int, time: float) -> float:
    wall = time + tables.offsets[era]
    return within_period(wall - np.floor(wall / cycle.period) * cycle.period, cycle.period)


@inline
def piece_of(tables: TermTables, cycle: Record, phase: float) -> Record:
    return tables.pieces[np.uint64(cycle.first_piece + int(phase / cycle.width))]


@inline
def surplus_of(tables: TermTables, cycle: Record, era: int, phase: float) -> float:
    """The integral of the rate less its mean, but for a constant."""
    return area_at(piece_of(tables, cycle, phase), phase) - cycle.mean * phase - tables.skipped[era]


@inner
def _cycle_rate(tables: TermTables, cycle: Record, time: float) -> float:
    phase = phase_of(tables, cycle, era_of(tables, cycle, time), time)
    return value_at(piece_of(tables, cycle, phase), phase)


@inner
def _surplus_at(tables: TermTables, cycle: Record, time: float) -> float:
    era = era_of(tables, cycle, time)
    return surplus_of(tables, cycle, era, phase_of(tables, cycle, era, time))


@inline
def trend_at(trend: Record, origin: float, time: float) -> tuple[float, float, float]:
    """The rate over the initial one, the scale plus the age, and the wait until the trend begins.

    Before it has begun, the first two are as at its origin. A trend with none has an infinite one here.
    """
    age = time - (trend.origin if trend.origin < np.inf else origin)
    span = trend.scale + max(age, 0.0)
    return exp(-trend.power * log(span / trend.scale)), span, max(-age, 0.0)


@inline
def growth(power: float, x: float) -> float:
    """∫ (1 + s)^−power ds from 0 to x."""
    log_ratio = x * (1 - x * (1 / 2 - x * (1 / 3))) if x < 1e-4 else log(1 + x)
    y = (1 - power) * log_ratio
    exact = (exp(y if y < 500 else 500.0) - 1) * (1 / (1 - power))
    return log_ratio * (1 + y * (1 / 2 + y * (1 / 6))) if abs(y) < 1e-4 else exact


@inline
def _renewal_piece(tables: TermTables, renewal: int, last_kind: int, age: float) -> Record:
    first, passed = tables.first_pieces[renewal, last_kind], 0
    for piece in tables.pieces[first + 1 : first + tables.renewals[renewal].knots]:
        passed += piece.knot <= age
    return tables.pieces[first + passed]


@compiled
def score_terms(
    tables: TermTables,
    times: Floats,
    origin: float,
    since_last: Floats,
    last_kinds: Integers,
    kinds: Integers,
    scores: Floats,
) -> None:
    """Add to the two rows of scores each event's own rate, and the integral of all rates over its gap.

    `times`, `since_last` and `last_kinds` are those of the moment before each event, and of one more.
    """
    for cycle in tables.cycles:
        before = _surplus_at(tables, cycle, times[0])
        for i in range(len(kinds)):
            if cycle.child == kinds[i]:
                scores[0, i] += _cycle_rate(tables, cycle, times[i + 1])
            elif cycle.child == ALL_KINDS:
                gap, after = times[i + 1] - times[i], _surplus_at(tables, cycle, times[i + 1])
                if gap < SHORT_LEAD * cycle.period:
                    scores[1, i] += _cycle_rate(tables, cycle, times[i]) * gap
                else:
                    scores[1, i] += max(cycle.mean * gap + (after - before), 0.0)
                before = after
    for trend in tables.trends:
        for i in range(len(kinds)):
            if trend.child == kinds[i]:
                share, _, wait = trend_at(trend, origin, times[i + 1])
                scores[0, i] += 0.0 if wait > 0 else trend.initial * share
            elif trend.child == ALL_KINDS:
                share, span, wait = trend_at(trend, origin, times[i])
                begun = max(times[i + 1] - times[i] - wait, 0.0)
                scores[1, i] += trend.initial * share * span * growth(trend.power, begun / span)
    for r in range(len(tables.renewals)):
        for i in range(len(kinds)):
            child, start = tables.renewals[r].child, since_last[i]
            age = start + (times[i + 1] - times[i])
            if child == kinds[i]:
                scores[0, i] += value_at(_renewal_piece(tables, r, last_kinds[i], age), age)
            elif child == ALL_KINDS:
                passed = area_at(_renewal_piece(tables, r, last_kinds[i], start), start) if start else 0.0
                scores[1, i] += area_at(_renewal_piece(tables, r, last_kinds[i], age), age) - passed
