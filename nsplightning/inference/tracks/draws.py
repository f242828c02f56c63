"""Draws from the tracks and crowds, as particles from which the filter's code can simulate the future."""

import numpy as np
from numpy.typing import NDArray

from nsplightning.inference.filtering.particles import REVEALED, Filter, new_filter
from nsplightning.inference.tracks.state import Tracks
from nsplightning.model import DNSP
from nsplightning.numerics.random import new_rng

ACTIVE_DRAWS = 4000  # for the chance that a hidden cause is active, which then errs by under 0.01


def draw_points(run: Tracks, size: int, rng: np.random.Generator) -> NDArray[np.bool_]:
    """By draw and point, whether it exists."""
    head, first = run.head[0], 0
    is_drawn = np.zeros((size, head["points"]), bool)
    for end in run.tracks["end"][: head["tracks"]]:
        drawn = run.points["mass"][first:end].cumsum().searchsorted(rng.random(size), side="right")
        is_drawn[:, first:end], first = drawn[:, None] == np.arange(end - first), end
    return is_drawn


def draw_particles(model: DNSP, run: Tracks, size: int, rng: np.random.Generator) -> Filter:
    head = run.head[0]
    crowds, points = run.crowds[: head["crowds"]], run.points[: head["points"]]
    copies = np.floor(crowds["copies"] + rng.random((size, len(crowds)))).astype(int)
    is_drawn = draw_points(run, size, rng)
    counts, every = np.hstack([rng.binomial(copies, crowds["mass"]), is_drawn]), np.append(crowds, points)
    order = np.argsort(counts == 0, axis=1, kind="stable")  # A particle's entries in use come first.
    revealed = np.zeros(counts.shape, REVEALED)
    for name in ("node", "age", "weight", "compensator"):
        revealed[name] = every[name][order]
    revealed["weight"] *= np.take_along_axis(counts, order, axis=1)
    empty = new_filter(model, 1, new_rng(0))
    particles = empty.particles._replace(
        revealed=revealed,
        count=np.count_nonzero(counts, axis=1),
        top_count=run.tops["count"] + counts @ (every["node"][:, None] == np.arange(len(run.tops))),
        weight=np.full(size, 1 / size),
        clock=run.head["clock"].copy(),
    )
    return empty._replace(particles=particles, exposure=run.tops["exposure"].copy())
