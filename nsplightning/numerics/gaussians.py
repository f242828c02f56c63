"""Sums of Gaussians round earlier points, with weights that decay exponentially, in linear time.

The plane is cut into tiles, each of which is swept in time order. A tile's latest sources are summed one by
one. Older ones lie on a grid: a Gaussian is the convolution of two narrower ones, so a source is smeared with
one and a target reads with the other. That errs by under 0.1% of a Gaussian's peak, and no later point
changes an earlier sum.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nsplightning.numerics.arrays import Floats, Integers, Singles
from nsplightning.numerics.elementary import exp
from nsplightning.numerics.jit import compiled, inline, inner
from nsplightning.numerics.lanes import LANES, if_below, load, store
from nsplightning.numerics.single import exp_lanes

STEP, REACH = 0.75, 6.0  # in spreads: between the grid's nodes, and beyond which a source is left out
TILE, STENCIL = 24, LANES // 2  # in nodes
OFFSETS = np.arange(LANES, dtype=np.float32)
NODES = TILE + STENCIL
RECENT = 64  # sources, which then go to the grid together
TINY = 1e-18  # Less counts as 0, since subnormal numbers are slow.


class Points(NamedTuple):
    """Places and times in logs that are laid end to end, in the order of `rows`."""

    times: Floats
    places: Floats
    logs: Integers
    rows: Integers  # of a source, its own; of a target, the first that is not before it

    def pick(self, index: Any) -> "Points":
        return Points._make(np.ascontiguousarray(column[index]) for column in self)


class _Columns(NamedTuple):
    weights: Singles  # by source and weighting
    weighting: Integers  # by column
    decay: Integers  # by column, a position in `speeds`
    speeds: Floats


class _Workspace(NamedTuple):
    grid: Singles  # by x, then by y and column
    weights: Singles  # by recent source and column
    kept: Singles  # the same: what outlasts the gap before that source
    recent: Floats  # by x or y, and recent source
    near: Floats
    by_speed: Floats
    line: Singles
    lasting: Singles
    sides: Singles


@inline
def _tidy(value: np.float32) -> np.float32:
    return value if abs(value) > np.float32(TINY) else np.float32(0.0)


@inner
def _set_kept(columns: _Columns, gap: float, by_speed: Floats, out: Singles) -> None:
    for m in range(len(by_speed)):
        share = exp(-gap * columns.speeds[m])
        by_speed[m] = share if share > TINY else 0.0
    for k in range(len(out)):
        out[k] = by_speed[np.uint64(columns.decay[k])]


@inline
def _set_sides(x: float, y: float, sides: Singles) -> tuple[int, int]:
    """Along each axis, the narrower Gaussian at the nodes round a place. Return the first nodes."""
    left, low = math.floor(x / STEP) + 1, math.floor(y / STEP) + 1
    nodes = load(OFFSETS, 0)
    firsts = if_below(nodes, STENCIL, left * STEP - x, (low - STENCIL) * STEP - y)
    apart = firsts + (nodes - STENCIL // 2) * STEP
    store(sides, 0, exp_lanes(0 - apart * apart))
    return left, low


@inner
def _deposit(work: _Workspace, is_first: bool) -> None:
    """Move the recent sources to the grid, whose time becomes the last one's."""
    lasting, line, width = work.lasting, work.line, len(work.lasting)
    lasting[:] = 1.0
    for b in range(RECENT - 1, -1, -1):
        weights, kept = work.weights[b], work.kept[b]
        for k in range(width):
            weights[k] = _tidy(weights[k] * lasting[k])
            lasting[k] = _tidy(lasting[k] * kept[k])
    for c in range(NODES):
        for k in range(width):
            line[c * width + k] = 0.0 if is_first else lasting[k]
    for a in range(NODES):
        row = work.grid[a]
        for k in range(len(row)):
            row[k] = _tidy(row[k] * line[k])
    for b in range(RECENT):
        x, y = _set_sides(work.recent[0, b], work.recent[1, b], work.sides)
        low, high, weights = max(y, 0), min(y + STENCIL, NODES), work.weights[b]
        for c in range(low, high):
            part, side = line[(c - low) * width :], work.sides[1, c - y]
            for k in range(width):
                part[k] = side * weights[k]
        for a in range(max(x, 0), min(x + STENCIL, NODES)):
            row, side = work.grid[a, low * width :], work.sides[0, a - x]
            for k in range((high - low) * width):
                row[k] += side * line[k]


@inner
def _read_grid(work: _Workspace, x: float, y: float, out: Singles) -> None:
    line, width = work.line[: STENCIL * len(out)], len(out)
    left, low = _set_sides(x, y, work.sides)
    left, low = min(max(left, 0), TILE), min(max(low, 0), TILE)
    line[:] = 0.0
    for a in range(STENCIL):
        row, side = work.grid[left + a, low * width :], work.sides[0, a]
        for k in range(len(line)):
            line[k] += side * row[k]
    for c in range(STENCIL):
        part, side = line[c * width :], np.float32(work.sides[1, c] * 2 * STEP**2 / math.pi)
        for k in range(width):
            out[k] += side * part[k]


@inner
def _add_recent(work: _Workspace, count: int, x: float, y: float, out: Singles) -> None:
    for b in range(count):
        square = (work.recent[0, b] - x) ** 2 + (work.recent[1, b] - y) ** 2
        work.near[b] = exp(-square / 2) if square < REACH**2 else 0.0
    for b in range(count):
        weights, kept, near = work.weights[b], work.kept[b], np.float32(work.near[b])
        for k in range(len(out)):
            out[k] = _tidy(out[k] * kept[k] + near * weights[k])


@compiled
def _sweep(
    sources: Points, targets: Points, columns: _Columns, bounds: Integers, work: _Workspace, out: Singles
) -> None:
    """Places are in spreads. Points come tile by tile, and `bounds` says where each tile's begin."""
    side = TILE * STEP
    for tile in range(len(bounds) - 1):
        corner = targets.places[bounds[tile, 1]]
        x0, y0 = math.floor(corner[0] / side) * side, math.floor(corner[1] / side) * side
        j, count, on_grid, latest = bounds[tile, 0], 0, False, -math.inf
        for i in range(bounds[tile, 1], bounds[tile + 1, 1]):
            while j < bounds[tile + 1, 0] and sources.rows[j] < targets.rows[i]:
                if count == RECENT:
                    _deposit(work, is_first=not on_grid)
                    count, on_grid = 0, True
                gap = sources.times[j] - latest if count or on_grid else 0.0
                _set_kept(columns, gap, work.by_speed, work.kept[count])
                own, weights = columns.weights[j], work.weights[count]
                for k in range(len(weights)):
                    weights[k] = _tidy(own[np.uint64(columns.weighting[k])])
                work.recent[0, count] = sources.places[j, 0] - x0
                work.recent[1, count] = sources.places[j, 1] - y0
                j, count, latest = j + 1, count + 1, sources.times[j]
            if count:
                x, y, sums = targets.places[i, 0] - x0, targets.places[i, 1] - y0, out[i]
                if on_grid:
                    _read_grid(work, x, y, sums)
                _add_recent(work, count, x, y, sums)
                _set_kept(columns, targets.times[i] - latest, work.by_speed, work.lasting)
                for k in range(len(sums)):
                    sums[k] = _tidy(sums[k] * work.lasting[k])


def _tile_keys(logs: Integers, x: Integers, y: Integers) -> Integers:
    return (logs << 44) | ((x & (2**22 - 1)) << 22) | (y & (2**22 - 1))


def _members(sources: Points, targets: Points) -> tuple[Integers, Integers, Integers]:
    """By tile with a target, the sources within reach of it and the targets in it; and their bounds."""

    def tile_of(places: Floats) -> Integers:
        return np.floor(places / (TILE * STEP)).astype(np.int64).T

    tiles, own = np.unique(_tile_keys(targets.logs, *tile_of(targets.places)), return_inverse=True)
    (x0, y0), (x1, y1) = tile_of(sources.places - REACH), tile_of(sources.places + REACH)
    pairs, size = [], len(x0)
    for x, y, is_new in (
        (x0, y0, x0 == x0),
        (x1, y0, x1 > x0),
        (x0, y1, y1 > y0),
        (x1, y1, (x1 > x0) & (y1 > y0)),
    ):
        index = np.flatnonzero(is_new)
        keys = _tile_keys(sources.logs[index], x[index], y[index])
        found = np.minimum(np.searchsorted(tiles, keys), len(tiles) - 1)
        pairs.append((found * size + index)[tiles[found] == keys])
    tile, source = np.divmod(np.sort(np.concatenate(pairs)), size)
    counts = np.column_stack([np.bincount(each + 1, minlength=len(tiles) + 1) for each in (tile, own)])
    return source, np.argsort(own, kind="stable"), counts.cumsum(axis=0)


def gaussian_sums(
    sources: Points, targets: Points, spread: float, weights: Floats, weighting: Any, scales: Any
) -> Singles:
    """By target and column, Σ weight · exp(−age / scale − distance² / 2 spread²) over its earlier sources.

    Args:
        weights: By source and weighting.
        weighting: For each column, which of those it takes.
        scales: For each column. They may be infinite.
    """
    width = len(scales)
    out = np.zeros((len(targets.times), width), np.float32)
    if not (len(sources.times) and out.size):
        return out
    sources, targets = (p._replace(places=p.places / spread) for p in (sources, targets))
    near, order, bounds = _members(sources, targets)
    # Read in their own order, the points of a large log would each miss the processor's cache.
    sources, targets = (
        Points._make(c.take(i, axis=0) for c in p) for p, i in ((sources, near), (targets, order))
    )
    speeds, decay = np.unique(1 / np.asarray(scales, float), return_inverse=True)
    columns = _Columns(
        np.asarray(weights, np.float32).take(near, axis=0), np.array(weighting, np.int64), decay, speeds
    )
    work = _Workspace(
        np.zeros((NODES, NODES * width), np.float32),
        np.zeros((RECENT, width), np.float32),
        np.zeros((RECENT, width), np.float32),
        np.zeros((2, RECENT)),
        np.zeros(RECENT),
        np.zeros(len(speeds)),
        np.zeros(NODES * width, np.float32),
        np.zeros(width, np.float32),
        np.zeros((2, STENCIL), np.float32),
    )
    _sweep(sources, targets, columns, bounds, work, out)
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    return out.take(back, axis=0)


@compiled
def _decay(times: Floats, logs: Integers, scale: float, levels: Floats) -> None:
    for i in range(1, len(times)):
        if logs[i] == logs[i - 1] and times[i] - times[i - 1] < 200 * scale:
            levels[i] += levels[i - 1] * exp((times[i - 1] - times[i]) / scale)


def decayed_sums(times: Floats, logs: Integers, weights: Floats, scale: float) -> Floats:
    """Just after each row, Σ weight · exp(−age / scale) over its log so far."""
    levels = np.array(weights, float)
    _decay(times, logs, scale, levels)
    return levels
