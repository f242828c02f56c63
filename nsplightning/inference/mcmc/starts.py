"""Where chains start. They start apart, so that R-hat can see one that has not mixed."""

import numpy as np

from nsplightning.inference.encoding import Encoded
from nsplightning.inference.filtering.path import draw_path
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample, points_of
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.random import RngState, new_rng

STARTS = ("likely", "no cluster", "one for each event")
START_PARTICLES = 64


def first_sample(model: DNSP, encoded: Encoded, method: str, rng: RngState, chain: int = 0) -> Sample:
    """MCMC's chains take the `STARTS` in turn. In time alone, the likely one is a path of the filter."""
    start = STARTS[chain % len(STARTS)] if method == "mcmc" and model.hidden else "no cluster"
    if start == "likely" and not model.spatial:
        hidden = draw_path(model, encoded, START_PARTICLES, new_rng(int(rng[0]), "start"))
    elif start == "no cluster":
        hidden = [points_of(encoded)[:0]] * len(model.hidden)
    else:
        hidden = _ancestors(model, encoded, np.random.default_rng(rng), thinned=start == "likely")
    return Sample.of(graph_of(model), hidden, encoded)


def _ancestors(model: DNSP, encoded: Encoded, rng: np.random.Generator, *, thinned: bool) -> list[Floats]:
    """A line of ancestors for each event; or, `thinned`, about as many as the model expects."""
    points, rates = points_of(encoded), model.steady_rates()
    found = {node: points[encoded.kinds == kind] for kind, node in enumerate(model.observed)}
    found |= dict.fromkeys(model.hidden, points[:0])
    for child in reversed(model.nodes):
        edges = [edge for edge in model.hidden_edges if edge.child == child]
        flows = np.array([rates[edge.parent] * edge.p for edge in edges])
        chosen = rng.choice(len(edges), len(found[child]), p=flows / flows.sum()) if edges else np.empty(0)
        for e, edge in enumerate(edges):
            size = sum(other.p for other in model.hidden_edges if other.parent == edge.parent)
            share = flows.sum() / rates[child] / max(size, 1.0) if thinned else 1.0
            children = found[child][(chosen == e) & (rng.random(len(chosen)) < share)]
            rows = children.reshape(len(children), model.timed + 2 * model.spatial)
            rows[:, int(model.timed) :] += edge.draw_offsets(rng, len(rows))
            if model.timed:
                rows[:, 0] -= edge.draw_delays_between(rng, np.zeros(len(rows)), rows[:, 0])
            found[edge.parent] = np.concatenate([found[edge.parent], children])
    return [found[node] if model.spatial else np.sort(found[node]) for node in model.hidden]
