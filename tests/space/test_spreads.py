"""A user's own spread works wherever a Gaussian does. Its Geweke test is in `test_hidden`."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from nsplightning import (
    DNSP,
    UNSP,
    Edge,
    EventStream,
    InputError,
    NSPModule,
    PointPattern,
    Region,
    Spread,
    decluster,
    fit,
    log_evidence,
    sample_posterior,
)
from nsplightning.inference.variational.upward import mirror
from tests.cases import assert_agree, assert_close
from tests.runs import QUICK, nsp
from tests.space.excited import MODEL, crowded
from tests.space.halo import with_halo, with_halos
from tests.space.test_hidden import IN_TIME_TOO, NOTCHED

SQUARE = Region.box(0, 1, 0, 1)
HAWKES = DNSP("a", {}, [with_halo(Edge("a", "a", 0.6, 1, 0.2, spread=0.01), 0.3, 5)], {"a": 10.0})


def as_gaussians(model):
    return model.replace(edges=[part for edge in model.edges for part in edge.gaussians()])


def halo_distances(distances):
    """The distribution function of the distance from a parent to its child, in `HAWKES`."""
    return 0.7 * stats.rayleigh.cdf(distances, scale=0.01) + 0.3 * stats.rayleigh.cdf(distances, scale=0.05)


def test_simulated_children_follow_the_mixture():
    model = DNSP("a", {"top": 1e-4}, [replace(HAWKES.edges[0], parent="top", p=50)])
    events, hidden = model.simulate_with_hidden(10.0, region=Region.box(0, 200, 0, 200))
    distances = np.linalg.norm(events.locations[:, None] - hidden["top"][:, 1:], axis=2).min(axis=1)
    assert len(distances) > 1000
    assert stats.kstest(distances, halo_distances).pvalue > 1e-3


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        for i in range(len(rest) + 1):
            yield [*rest[:i], [items[0], *(rest[i] if i < len(rest) else [])], *rest[i + 1 :]]


def test_the_filter_and_mcmc_match_a_sum_over_all_partitions():
    places = np.array([(0.1, 0.1), (0.13, 0.08), (0.3, 0.2), (0.05, 0.16), (0.33, 0.25)])
    model = DNSP("a", {"top": 2.0}, [with_halo(Edge("top", "a", 3.0, spread=0.04), 0.4, 4)])
    knots, step = np.linspace(-1, 2, 401, retstep=True)
    parents = np.stack(np.meshgrid(knots, knots), axis=-1).reshape(-1, 2)
    kernels, expected = 0.0, 0.0
    for size, spread in ((1.8, 0.04), (1.2, 0.16)):
        kernels += size * stats.norm.pdf(places[:, None], parents, spread).prod(axis=2)
        expected += size * (stats.norm.cdf(1, parents, spread) - stats.norm.cdf(0, parents, spread)).prod(1)
    barren = 2.0 * step**2 * np.exp(-expected)
    low, high = knots[[100, 160]] + step / 2
    inside, weights, counts = ((parents > low) & (parents < high)).all(axis=1), [], []
    for blocks in partitions(list(range(len(places)))):
        densities = [barren * kernels[block].prod(axis=0) for block in blocks]
        weights.append(math.prod(density.sum() for density in densities))
        counts.append(sum(density @ inside / density.sum() for density in densities))
    pattern = PointPattern(places, SQUARE)
    exact = np.log(sum(weights)) + (barren - 2.0 * step**2).sum()
    assert_close([np.exp(log_evidence(model, pattern, 3000, seed) - exact) for seed in range(21)], 1.0)
    sampled = sample_posterior(model, pattern, 21 * 300, chains=21, thin=4)
    means = sampled.counts("top", region=Region.box(low, high, low, high)).reshape(21, -1).mean(axis=1)
    assert_close(means, barren @ inside + np.average(counts, weights=weights))


def test_the_filter_agrees_with_that_of_parallel_gaussians_in_two_layers():
    """The filter moves the hidden events of a mixture, and never those of parallel Gaussian edges."""
    model = IN_TIME_TOO.replace(edges=[with_halo(edge) for edge in IN_TIME_TOO.edges])
    events = model.simulate(6.0, seed=1, region=NOTCHED).part(0, 7)
    runs = np.array(
        [[log_evidence(m, events, 1000, seed) for seed in range(30)] for m in (model, as_gaussians(model))]
    )
    assert_agree(*np.exp(runs - runs.mean()))


@pytest.mark.parametrize("whole_plane", [False, True])
def test_excitation_matches_the_oracle(whole_plane):
    model, events = with_halos(MODEL).replace(whole_plane=whole_plane), crowded(300).window(20.03, 44.0)
    exact = as_gaussians(model).log_joint(events, {})
    assert model.log_joint(events, {}) == pytest.approx(exact)
    assert log_evidence(model, events) == pytest.approx(exact, abs=1e-4 * len(events))


def test_declustering_and_expected_maps_are_those_of_parallel_gaussians():
    events = HAWKES.simulate(10.0, region=SQUARE)
    models = HAWKES, as_gaussians(HAWKES)
    ours, theirs = (decluster(sample_posterior(model, events, 20)).events for model in models)
    assert ours.equals(theirs)
    ours, theirs = (
        EventStream.from_events(model, events).forecast(0.1, 400).expected_counts(cell=0.05)["expected"]
        for model in models
    )
    assert np.abs(ours / ours.sum() - theirs / theirs.sum()).sum() < 0.12


def test_an_untrained_unsp_is_the_mirror_and_learns_the_family():
    model = with_halos(IN_TIME_TOO, ratio=2.0)
    unsp = UNSP(model)
    np.testing.assert_allclose(unsp.upward(model).links["spread"], mirror(model).links["spread"])
    samples = sample_posterior(model, model.simulate(6.0, seed=3, region=NOTCHED), 3).samples
    samples = [sample._replace(domain=NOTCHED.padded(2.0)) for sample in samples]
    unsp.log_prob(samples).sum().backward()
    direction, values = unsp.log_kernels.new_tensor([0, 0, 0, 0, 1.0, -0.5]), []
    for step in (1e-4, -2e-4):
        unsp.log_kernels.data += step * direction
        values.append(unsp.log_prob(samples).sum().item())
    slope = (values[0] - values[1]) / 2e-4
    assert abs(slope) > 0.1
    assert (unsp.log_kernels.grad @ direction).sum().item() == pytest.approx(slope, rel=0.01, abs=0.01)


def test_excitation_is_recovered_from_a_start():
    start = with_halo(Edge("a", "a", 0.3, 1, 1.0, spread=0.02, fixed=["k"]), 0.5, 2)
    (edge,) = fit(HAWKES.simulate(100.0, region=SQUARE), init=HAWKES.replace(edges=[start]), steps=200).edges
    assert edge.k == 1
    # About three standard errors of the share, the least certain, from 1,400 children.
    assert edge.parameters == pytest.approx(HAWKES.edges[0].parameters, rel=0.17)


def test_a_run_trains_saves_resumes_and_reports(in_tmp):
    model = HAWKES.replace(
        top_rate={"top": 0.5},
        edges=[with_halo(Edge("top", "a", 6, 1, 0.3, spread=0.02)), replace(HAWKES.edges[0], p=0.3)],
        background={"a": 2.0},
    )
    events = model.simulate(40.0, region=SQUARE)
    np.savetxt(
        "log.csv", np.c_[events.times, events.locations], delimiter=",", header="time,x,y", comments=""
    )
    model = DNSP.from_dict(json.loads(json.dumps(model.to_dict()).replace('"a"', '"event"')))
    model.save("start.json")
    options = "--config=custom_spacetime", "--data.path=log.csv", "--model.init=start.json"
    nsp("train", *options, "--run_dir=run", *QUICK)
    learned = DNSP.load("run/model.json")
    for edge, first in zip(learned.edges, model.edges, strict=True):
        assert all(edge.parameters[name] != value for name, value in first.parameters.items())
    assert NSPModule.load_from_checkpoint("run/checkpoints/best.ckpt").to_model().edges == learned.edges
    assert learned.edges[0].describe_spread() in (in_tmp / "run/report.html").read_text()
    later = learned.simulate(5.0)
    stream = EventStream.from_events(learned, later, 32)
    stream.save("stream.npz")
    assert (
        EventStream.load("stream.npz")
        .forecast(1.0, 20)
        .catalogs()
        .equals(stream.forecast(1.0, 20).catalogs())
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spread_family": "cauchy"}, "import the file that defines it"),
        ({"spread_family": "gaussian"}, "unknown key 'share'"),
        ({"spread_parameters": None}, "lacks the key 'share'"),
        ({"spread_parameters": {"share": 0.3, "ratio": "3"}}, "ratio of the edge 'a' -> 'a' is '3'"),
        ({"spread_parameters": {"share": 1.5, "ratio": 3}}, "must be positive"),
        ({"spread": 0.0}, "needs a scale"),
        ({"fixed": "k"}, "Write a list"),
        ({"fixed": ["width"]}, "p, k, scale, spread, share, ratio"),
        ({"tie": 1}, "in quotes"),
    ],
)
def test_a_faulty_edge_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        replace(HAWKES.edges[0], **changes)


@pytest.mark.parametrize("parameters", [{"scale": (1, 2)}, {"share": (0, 1)}, {"share": 0.5}])
def test_a_faulty_family_is_refused(parameters):
    with pytest.raises(InputError, match="Give its least and its most"):
        type("Faulty", (Spread,), {"parameters": parameters})
