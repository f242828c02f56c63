"""Edges say which of their parameters are trained, and which are tied."""

from dataclasses import asdict, replace

import pytest

from nsplightning import DNSP, Edge, fit
from nsplightning.training.process import Bounds, LearnableDNSP, hidden_parameters, migrated

COPIES = DNSP(
    "ab",
    {"top:a": 0.1, "top:b": 0.2},
    [Edge("top:a", "a", 3, 1, 0.5, tie="own"), Edge("top:b", "b", 3, 1, 0.5, tie="own")],
    {"a": 0.1, "b": 0.1},
)
UNTIED = COPIES.replace(edges=[replace(edge, tie="") for edge in COPIES.edges])


def test_tied_parameters_move_together_and_fixed_ones_stay():
    edges = [
        COPIES.edges[0],
        replace(COPIES.edges[1], scale=1.0),
        Edge("a", "b", 0.1, 0.7, 0.3, fixed=["k", "scale"]),
        Edge("b", "a", 0.1, 0.7, 0.3, fixed=["p", "k", "scale"]),
        Edge("a", "a", 0.1, 0.7, 0.3, fixed=["p"]),
    ]
    learned = fit(UNTIED.simulate(300.0), init=COPIES.replace(edges=edges), steps=10)
    first, second = learned.hidden_edges
    assert (second.p, second.k, second.scale) == pytest.approx((first.p, first.k, 2 * first.scale))
    assert learned.top_rate["top:b"] == pytest.approx(2 * learned.top_rate["top:a"])
    for edge, start in zip(learned.edges, edges, strict=True):
        assert {n for n, value in start.parameters.items() if edge.parameters[n] == value} == set(start.fixed)
    assert DNSP.from_dict(learned.to_dict()).edges == learned.edges


def test_parameters_are_counted_by_their_ties_and_not_by_their_values():
    fixed = UNTIED.replace(edges=[replace(edge, fixed=["k"]) for edge in UNTIED.edges])
    assert list(map(hidden_parameters, (UNTIED, fixed, COPIES))) == [8, 6, 4]


def test_the_searchs_ties_stay_out_of_the_result():
    bounds = Bounds(1.0, 1e-6, 1e6)
    assert all(edge.tie for edge in LearnableDNSP(COPIES, bounds).result().edges)
    assert not any(edge.tie for edge in LearnableDNSP(COPIES, bounds.after_search()).result().edges)


def test_the_flags_of_older_checkpoints_are_migrated():
    limits = {"mean_gap": 1.0, "least_scale": 1e-6, "most_scale": 1e6}
    flags = {"fixed_k": True, "fixed_shapes": True, "tied": True, "fixed_weights": True}
    start, bounds = migrated({"format_version": 2, "start": UNTIED.to_dict(), "bounds": limits | flags})
    assert (hidden_parameters(start), bounds.fixed, bounds.searched) == (4, ["k", "shapes", "weights"], True)
    assert migrated({"format_version": 3, "start": start.to_dict(), "bounds": asdict(bounds)})[1] == bounds

    # In space, their state has only a weight for each exciting edge, even from a user's own start.
    in_space = DNSP("a", {}, [Edge("a", "a", 0.5, 1, 1, spread=1)], {"a": 1}).to_dict()
    stored = {"format_version": 2, "start": in_space, "bounds": limits | {"fixed_k": False}}
    process = LearnableDNSP(*migrated(stored))
    assert (process.log_kernels.shape, process.log_weights.shape, process.pace) == ((0, 3), (1,), 1.0)
