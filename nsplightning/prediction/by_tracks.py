"""Predictions from the assumed-density filter, whose tracks and crowds each add to one hazard.

While nothing happens, a point's mass falls. So in each interval between lead times, it adds its row of the
hazard table times its mean mass in that interval.
"""

from typing import NamedTuple

import numpy as np

from nsplightning.inference.hidden.conjugate import posterior_rate, posterior_shape
from nsplightning.inference.predictable.in_time import Ahead
from nsplightning.inference.tracks.state import Tracks
from nsplightning.inference.tracks.step import track_event
from nsplightning.model import DNSP
from nsplightning.numerics.agegrid import nearest
from nsplightning.numerics.arrays import Floats, Record, Records, Singles, fill
from nsplightning.numerics.jit import compiled, inline, inner
from nsplightning.numerics.lanes import LANES, Lanes, if_below, load, spread, store
from nsplightning.numerics.parallel import built_once
from nsplightning.numerics.references import by_reference
from nsplightning.numerics.rows import add_scaled, empty_rows, new_sum, set_row, sum_before
from nsplightning.numerics.single import chance_lanes, exp_lanes, f32, log_single
from nsplightning.prediction.by_formula import solve_row
from nsplightning.prediction.hazards import LEADS, HazardTable
from nsplightning.prediction.mixture import add_unseen, begin_component, clear, finish_component, set_unseen
from nsplightning.prediction.workspace import Chunk, Workspace, finish_law

LEAST_MASS = 1e-9  # Smaller ones would make subnormal singles, which are slow.

LEAST_COUNT = 1e-4
"""A point or a crowd that expects fewer events than this is left out, which changes no chance by more."""

HORIZON_HAZARD, MOST_FALL = 4.0, 4e-3
"""A track's masses count as steady if Σ mass · hazard² is below the second number by the lead time at which
the other hazard reaches the first. Its own hazard is then too high by at most half of that."""

HALF, MOST_EARLY_FALL = LEADS // 2, 1e-3
"""Likewise, they count as steady over the first half of the lead times if that sum is below this there."""

LEAST_STEP = 1e-6
"""A track that adds less hazard than this to every interval is spent, and reads no rows."""

MOST_STEP = 1.0
"""Up to this hazard in every interval, the mass at its middle is within 0.004 of the mean mass."""

STEP, MIDDLE = 0, 1
"""A hazard of all types together is kept as two rows: in each interval, and up to the interval's middle."""


@by_reference
class Silences(NamedTuple):
    """What tells how fast the masses fall, and room to work that out."""

    totals: Singles  # by hidden node and age: the two rows, at a weight of 1
    steepest: Singles  # by hidden node and age: the largest step
    lifts: Singles  # by hidden node: the two rows that an event adds through a Gamma rate
    counts: Singles  # by hidden node: the mean number of its events in each interval
    spent: Floats  # by hidden node: the events with no hazard of their own left, which `counts` leaves out
    masses: Singles  # by point of one track: its mean mass, but for a common factor
    means: Singles  # of one point: its mean masses times its weight
    sums: Singles  # that factor, and the track's chance of silence up to each interval's start and end


@built_once
def _known_totals(model: DNSP) -> dict[float, tuple[Singles, Singles]]:
    """By the last lead time, which tells a model's hazard tables apart."""
    return {}


def _totals(table: HazardTable) -> tuple[Singles, Singles]:
    totals = empty_rows(len(table.first_channel) - 1, table.grid.size, 2)
    steps = totals[:, :, STEP] = np.add.reduceat(table.rows, table.first_channel[:-1], axis=1).swapaxes(0, 1)
    totals[:, :, MIDDLE] = steps.cumsum(axis=-1) - steps / 2
    return totals, steps.max(axis=-1)


def new_silences(model: DNSP, run: Tracks, table: HazardTable) -> Silences:
    known, last, hidden = _known_totals(model), table.lead_times[-1], run.graph.hidden
    if last not in known:
        known[last] = _totals(table)
    rows = empty_rows(3 * hidden + 4 + len(run.points))
    rows[: 3 * hidden] = 0.0
    lifts, counts, rest = rows[: 2 * hidden], rows[2 * hidden : 3 * hidden], rows[3 * hidden :]
    return Silences(
        *known[last], lifts.reshape(hidden, 2, LEADS), counts, np.empty(hidden), rest[4:], rest[3], rest[:3]
    )


@inline
def _place(table: HazardTable, point: Record) -> int:
    return int(nearest(table.grid, point.age))


@inline
def _starts(table: HazardTable, point: Record) -> tuple[int, int]:
    """Where the point's rows begin in `totals` and in `lifts`, as flat positions."""
    return (point.node * table.grid.size + _place(table, point)) * 2 * LEADS, point.node * 2 * LEADS


@inline
def _total(silences: Silences, starts: tuple[int, int], weight: float, at: int) -> Lanes:
    """Some of the hazard of a point that exists, from a position in its two rows on."""
    return weight * load(silences.totals, starts[0] + at) + load(silences.lifts, starts[1] + at)


@inline
def _masses_at_middles(
    table: HazardTable, silences: Silences, points: Records, absent: float, start: int
) -> None:
    """From the interval `start` on."""
    for i in range(len(points)):
        starts, weight, mass = _starts(table, points[i]), points[i].weight, max(points[i].mass, LEAST_MASS)
        for q in range(start, LEADS, LANES):
            quiet = mass * exp_lanes(0 - _total(silences, starts, weight, MIDDLE * LEADS + q))
            store(silences.masses, i * LEADS + q, quiet)
    copies = points[0].copies
    for q in range(start, LEADS, LANES):
        total = spread(absent)
        for i in range(len(points)):
            total += load(silences.masses, i * LEADS + q)
        store(silences.sums, q, copies / total)


@inner
def _exact_masses(table: HazardTable, silences: Silences, points: Records, absent: float) -> None:
    """The masses at which an interval's hazard is the logarithm of the ratio of the chances of silence."""
    sums = silences.sums
    fill(sums[1], absent)
    fill(sums[2], absent)
    for i in range(len(points)):
        starts, weight, mass = _starts(table, points[i]), points[i].weight, max(points[i].mass, LEAST_MASS)
        for q in range(0, LEADS, LANES):
            step = _total(silences, starts, weight, STEP * LEADS + q)
            start = mass * exp_lanes(step * 0.5 - _total(silences, starts, weight, MIDDLE * LEADS + q))
            quiet = exp_lanes(0 - step)
            mean = if_below(step, 1e-6, 1, chance_lanes(step, quiet) / step)
            store(silences.masses, i * LEADS + q, start * mean)
            store(sums, LEADS + q, load(sums, LEADS + q) + start)
            store(sums, 2 * LEADS + q, load(sums, 2 * LEADS + q) + start * quiet)
    copies, factor = f32(points[0].copies), new_sum()
    for q in range(LEADS):
        ratio = sums[2, q] / sums[1, q]
        x = f32(1) - ratio
        series = f32(1) + x * (f32(1 / 2) + x * (f32(1 / 3) + x * f32(1 / 4)))
        factor[q] = (series if x < f32(0.03) else -log_single(ratio) / x) * copies / sums[1, q]
    set_row(sums[0], factor)


@inline
def _add_points(workspace: Workspace, silences: Silences, points: Records, start: int) -> None:
    """From the interval `start` on, a point's mean masses are its row of `masses` times the first of `sums`.

    Before it, they are the present one.
    """
    table, hazard = workspace.table, workspace.mixture.hazard
    for i, point in enumerate(points):
        node, count = point.node, point.copies * point.mass
        if count < LEAST_COUNT:
            continue
        for q in range(0, LEADS, LANES):
            mass = (
                spread(count) if q < start else load(silences.masses, i * LEADS + q) * load(silences.sums, q)
            )
            store(silences.counts, node * LEADS + q, load(silences.counts, node * LEADS + q) + mass)
            store(silences.means, q, mass * point.weight)
        place = _place(table, point)
        for channel in range(table.first_channel[np.uint64(node)], table.first_channel[np.uint64(node + 1)]):
            source, target = (
                (place * len(table.kinds) + channel) * LEADS,
                table.kinds[np.uint64(channel)] * LEADS,
            )
            for q in range(0, LEADS, LANES):
                added = load(silences.means, q) * load(table.rows, source + q)
                store(hazard, target + q, load(hazard, target + q) + added)


@inline
def _add_track(
    workspace: Workspace, silences: Silences, points: Records, absent: float, horizon: int
) -> None:
    """Add the hazard of a track, or of a crowd as its only point. Its masses fall only where that matters."""
    table, count, early_fall, fall, steepest = workspace.table, 0.0, 0.0, 0.0, 0.0
    middle, lead, half = np.uint64(MIDDLE), np.uint64(horizon), np.uint64(HALF)
    for point in points:
        node, place, own = np.uint64(point.node), nearest(table.grid, point.age), point.copies * point.mass
        totals, lifts = silences.totals[node, place, middle], silences.lifts[node, middle]
        early_fall += own * (point.weight * totals[half] + lifts[half]) ** 2
        fall += own * (point.weight * totals[lead] + lifts[lead]) ** 2
        steepest, count = max(steepest, point.weight * silences.steepest[node, place]), count + own
    if count * steepest < LEAST_STEP:
        for point in points:
            silences.spent[np.uint64(point.node)] += point.copies * point.mass
    elif fall < MOST_FALL:
        _add_points(workspace, silences, points, LEADS)
    elif steepest > MOST_STEP:
        _exact_masses(table, silences, points, absent)
        _add_points(workspace, silences, points, 0)
    elif early_fall < MOST_EARLY_FALL:
        _masses_at_middles(table, silences, points, absent, HALF)
        _add_points(workspace, silences, points, HALF)
    else:
        _masses_at_middles(table, silences, points, absent, 0)
        _add_points(workspace, silences, points, 0)


@inline
def _horizon(hazard: Singles) -> int:
    """The first interval by which the hazard so far makes the next event likely to have come."""
    steps, below = new_sum(), 0
    for kind in range(len(hazard)):
        add_scaled(steps, f32(1), hazard[kind])
    before = sum_before(steps)
    for q in range(LEADS):
        below += before[q] < f32(HORIZON_HAZARD)
    return below - 1


@inline
def _set_lift(workspace: Workspace, silences: Silences, top: int) -> None:
    first_channel, steps = workspace.table.first_channel, new_sum()
    for channel in range(first_channel[top], first_channel[top + 1]):
        add_scaled(steps, f32(1), workspace.mixture.unseen[channel])
    middles = sum_before(steps)
    add_scaled(middles, f32(0.5), steps)
    set_row(silences.lifts[top, STEP], steps)
    set_row(silences.lifts[top, MIDDLE], middles)


@inner
def _add_hidden(run: Tracks, workspace: Workspace, silences: Silences) -> None:
    """Add the hazard from all hidden events to the mixture's component."""
    table, mixture, head, first = workspace.table, workspace.mixture, run.head[0], 0
    for node in range(run.graph.hidden):
        set_row(silences.counts[node], new_sum())
        silences.spent[node] = 0.0
    for top in range(run.graph.tops):
        law = run.graph.nodes[top]
        set_unseen(table, mixture, top, head.clock, posterior_rate(law, run.tops[top].exposure))
        add_unseen(table, mixture, top, posterior_shape(law, run.tops[top].count))
        if law.shape > 0:
            _set_lift(workspace, silences, top)
    horizon = _horizon(mixture.hazard)
    for i in range(head.crowds):
        _add_track(workspace, silences, run.crowds[i : i + 1], 1 - run.crowds[i].mass, horizon)
    for track in run.tracks[: head.tracks]:
        _add_track(workspace, silences, run.points[first : track.end], track.absent, horizon)
        first = track.end
    for top in range(run.graph.tops):
        if run.graph.nodes[top].shape > 0:
            add_unseen(table, mixture, top, silences.spent[top])
            for channel in range(table.first_channel[top], table.first_channel[top + 1]):
                target = table.kinds[channel] * LEADS
                for q in range(0, LEADS, LANES):
                    added = load(silences.counts, top * LEADS + q) * load(mixture.unseen, channel * LEADS + q)
                    store(mixture.hazard, target + q, load(mixture.hazard, target + q) + added)


@compiled
def mix_tracks(run: Tracks, workspace: Workspace, silences: Silences, ahead: Ahead) -> bool:
    """Fill the workspace with the law of the next event, and return what `finish_law` does."""
    clear(workspace.mixture, ahead.excited, 0)
    begin_component(workspace.mixture)
    _add_hidden(run, workspace, silences)
    finish_component(workspace.mixture, 1.0)
    return finish_law(workspace, ahead, 0, np.inf)


@compiled
def track_each(
    run: Tracks, workspace: Workspace, silences: Silences, chunk: Chunk, first: int, fit: Floats
) -> int:
    """From the row `first` on, predict each row's target and take it in. `fit` gets `track_event`'s results.

    Return the row at which the lead times proved too short, or else the number of rows.
    """
    mixture = workspace.mixture
    for row in range(first, len(chunk.rows)):
        for kind in range(len(mixture.hazard)):
            set_row(mixture.hazard[kind], mixture.background[kind])
        _add_hidden(run, workspace, silences)
        if not solve_row(workspace, chunk, row, mixture.hazard):
            return row
        target = chunk.offset + row + 1
        fit[row, 0], fit[row, 1] = track_event(
            run, chunk.times[target], chunk.kinds[target], chunk.rates[target]
        )
    return len(chunk.rows)
