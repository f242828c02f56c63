"""Dropping the edges from a hidden cause to the types that it does not touch.

Training leaves such an edge small and slow. It then explains nothing, and a sampler pays for its long reach.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from nsplightning.events import EventSequence
from nsplightning.model import DNSP, Edge

QUANTILES = 64  # of the delay, over which an edge's gain is averaged


def _gain(edge: Edge, factor: float, usual: float) -> float:
    """What the children of one parent add to the log-likelihood, in the mean, over a `usual` rate."""
    shares = (np.arange(QUANTILES) + 0.5) / QUANTILES
    ratio = factor * edge.intensity([edge.quantile(share) for share in shares]) / usual + 1e-12
    return edge.p * float(np.mean((1 + 1 / ratio) * np.log1p(ratio) - 1))


def without_idle_edges(model: DNSP, windows: Sequence[EventSequence]) -> DNSP:
    """An edge is idle if it gains less than Schwarz's penalty for one parameter. The background takes over.

    Only one top node of a fixed rate is judged, since edges do more for other hidden layers than this sees.
    """
    if model.spatial or len(model.hidden) != 1 or model.tops[top := model.hidden[0]].shape:
        return model
    counts = Counter(kind for window in windows for kind in window.types)
    duration, rate = sum(window.duration for window in windows), model.tops[top].mean
    factor = 1 + 1 / model.productivity.get(top, math.inf)  # that of the usual child's parent
    gains = [
        rate * duration * _gain(edge, factor, (counts[edge.child] + 0.5) / duration)
        for edge in model.hidden_edges
    ]
    least, background, kept = min(math.log(counts.total()) / 2, max(gains)), dict(model.background), []
    for edge, gain in zip(model.hidden_edges, gains, strict=True):
        if gain >= least:
            kept.append(edge)
        else:
            background[edge.child] = background.get(edge.child, 0.0) + rate * edge.p
    return model.replace(edges=[*kept, *model.excitation], background=background)
