"""Many edges are simulated in bundles."""

import numpy as np

from nsplightning import DNSP, Edge
from nsplightning.model.offspring import bundles_of, draw_offspring


def test_bundled_edges_beget_what_each_edge_expects():
    rng, names, each, within = np.random.default_rng(0), list("abcde"), 4000, 1.5
    edges = [
        Edge(parent, child, rng.uniform(0.01, 0.3), 1, scale)
        for scale in (0.2, 3.0)
        for child in names
        for parent in "edca"
    ]
    model, kinds = DNSP(names, {}, edges, dict.fromkeys(names, 1.0)), np.tile(np.arange(5), each)
    assert len(bundles_of(model)) == 1
    parents, _, children, delays, _ = draw_offspring(
        model, rng, kinds, np.full(len(kinds), np.nan), within, factor=1.0, most=10**9
    )
    seen, expected = np.zeros((2, 5, 5, 2))
    np.add.at(seen, (kinds[parents], children, (delays > 0.3).astype(int)), 1)
    for edge in edges:
        cell = names.index(edge.parent), names.index(edge.child)
        expected[cell] += each * np.diff(edge.integral([0, 0.3, within]))
    assert (np.abs(seen - expected) <= 4 * np.sqrt(expected)).all()
