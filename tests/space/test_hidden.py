"""Hidden layers in space: MCMC and the filter against exact answers, and against the model itself."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from nsplightning import (
    DNSP,
    UNSP,
    USAP,
    Edge,
    EventSequence,
    FitWarning,
    GammaRate,
    InputError,
    PointPattern,
    Region,
    decluster,
    log_evidence,
    log_likelihood,
    predict_each,
    predict_next,
    sample_posterior,
)
from nsplightning.inference.encoding import encode
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample
from nsplightning.inference.mcmc.chain import advance, new_chain, new_forest
from nsplightning.inference.variational.upward import mirror
from nsplightning.model.plane import domain_of
from nsplightning.model.simulation import simulate
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.random import new_rng
from tests.cases import assert_close
from tests.space.halo import with_halos

CASES = {
    case["name"]: case
    for case in json.loads((Path(__file__).parents[1] / "exact_cases_space.json").read_text())
}
RUNS = 21
NOTCHED = Region.polygon([(0, 0), (1, 0.1), (0.5, 0.45), (0.9, 1), (0.1, 0.8)])
TWO_LAYERS = DNSP(
    "ab",
    {"top": GammaRate(3.0, 1.0)},
    [
        Edge("top", "mid", 3.0, spread=0.15),
        Edge("mid", "a", 1.5, spread=0.04),
        Edge("mid", "a", 0.5, spread=0.1),
        Edge("mid", "b", 1.0, spread=0.06),
    ],
    {"a": 4.0},
    productivity={"top": 1.5, "mid": 0.8},
)
IN_TIME_TOO = DNSP(
    "ab",
    {"small": 1.0, "large": GammaRate(2.0, 5.0)},
    [
        Edge("small", "mid", 1.0, 0.7, 0.3, spread=0.1),
        Edge("large", "mid", 5.0, 1.0, 1.0, spread=0.15),
        Edge("large", "b", 2.0, 1.5, 0.5, spread=0.1),
        Edge("mid", "a", 2.0, 0.8, 0.2, spread=0.05),
    ],
    {"a": 1.0},
    productivity={"large": 1.0},
)
CAUCHY = DNSP(
    "a",
    {"top": 5.0},
    [Edge("top", "a", 4.0, spread=0.02, spread_family="student", spread_parameters={"degrees": 1})],
    {"a": 2.0},
    productivity={"top": 3.0},
)
ONE_TOP = DNSP(
    "a",
    {"top": 1.0},
    [
        Edge("top", "mid", 1.5, 1.0, 0.5, spread=0.04),
        Edge("top", "a", 0.5, 1.0, 0.3, spread=0.05),
        Edge("mid", "a", 2.0, 0.8, 0.2, spread=0.02),
    ],
    productivity={"top": 1.0},
)


def case_of(name):
    case = CASES[name]
    places = {"locations": case["locations"], "region": Region.box(*case["box"])}
    if "times" in case:
        return DNSP.from_dict(case["model"]), EventSequence(
            case["times"], case["types"], case["end"], **places
        )
    return DNSP.from_dict(case["model"]), PointPattern(types=case["types"], **places)


@pytest.mark.parametrize("schedule", ["scan", "paper"])
@pytest.mark.parametrize("name", CASES)
def test_mcmc_mean_counts(name, schedule):
    (model, events), cells = case_of(name), CASES[name]["mean_counts"]
    options = {"thin": 4} if schedule == "scan" else {"thin": 30, "burn_in": 2000, "variational": UNSP(model)}
    posterior = sample_posterior(model, events, RUNS * 300, chains=RUNS, schedule=schedule, **options)
    counts = [posterior.counts(cell["node"], region=Region.box(*cell["box"])) for cell in cells]
    assert_close(np.reshape(counts, (len(cells), RUNS, -1)).mean(axis=2).T, [cell["value"] for cell in cells])


@pytest.mark.parametrize("name", CASES)
def test_filter_evidence(name):
    evidence = [log_evidence(*case_of(name), 5000, seed) for seed in range(RUNS)]
    assert_close(np.exp(np.array(evidence) - CASES[name]["log_evidence"]), 1.0)


@pytest.mark.parametrize(
    "model",
    [TWO_LAYERS, IN_TIME_TOO, with_halos(ONE_TOP), CAUCHY],
    ids=["pattern", "space-time", "mixtures", "student"],
)
def test_sweeps_preserve_the_joint_distribution_in_a_polygon(model):
    assert_sweeps_preserve(model)


def assert_sweeps_preserve(model):
    """Geweke's test: simulated hidden events are a posterior sample, and must stay one under the sweeps."""
    graph, domain = graph_of(model, NOTCHED), domain_of(model, NOTCHED)

    def statistics(sample):
        first, values = sample.offsets[graph.hidden], []
        for node in range(graph.hidden):
            own = slice(*sample.offsets[node : node + 2])
            places = sample.places[:, own]
            gaps = np.hypot(*(places[:, :, None] - sample.places[:, None, first:]))
            inside = NOTCHED.contains(places.T)
            values += [inside.sum(), (~inside).sum(), sample.row(node)[inside].sum()]
            values += [np.sqrt(sample.factors[own]) @ inside, (gaps < 0.03).sum(), (gaps < 0.15).sum()]
        return np.array(values)

    def change(seed):
        events, hidden, factors = simulate(model, 0.0, 3.0 if model.timed else None, seed, "", NOTCHED)
        kept = {node: domain.contains(rows[:, -2:]) for node, rows in hidden.items()}
        sample = Sample.of(graph, [rows[kept[node]] for node, rows in hidden.items()], encode(model, events))
        for node, own in factors.items():
            order = np.argsort(hidden[node][kept[node], 0], kind="stable")
            sample.factors[sample.offsets[model.hidden.index(node)] :][: len(order)] = own[kept[node]][order]
        chain = new_chain(graph, mirror(model), sample, new_rng(seed, "geweke"), 2000)
        advance(chain, new_forest(model, chain, NOTCHED), 20, False)
        return statistics(sample), statistics(chain.state.sample()) - statistics(sample)

    values, changes = np.array(thread_map(change, range(1500))).swapaxes(0, 1)
    assert (changes != 0).any(axis=0).all()
    assert_close(changes, 0.0, slack=0, size=values.std(axis=0))


def test_far_from_the_region_counts_are_the_priors():
    model, pattern = case_of("two_layers_in_space")
    posterior = sample_posterior(model, pattern, 4000)
    for box in ((3, 4, 0, 1), (-3, 4, 1.55, 2)):
        counts = posterior.counts("mid", region=Region.box(*box))
        assert_close(counts.reshape(40, -1).mean(axis=1), 4 * Region.box(*box).area)


def test_declustering_finds_the_families_of_a_pattern_in_its_own_order():
    model = DNSP("a", {"top": 3.0}, [Edge("top", "a", 20.0, spread=0.02)], {"a": 5.0})
    rng, centres = np.random.default_rng(0), np.array([(0.2, 0.3), (0.25, 0.8), (0.7, 0.5)])
    truth = rng.permutation(np.repeat([0, 1, 2], 20))
    places = np.vstack([centres[truth] + rng.normal(0, 0.02, (60, 2)), [(0.9, 0.05)]])
    found = decluster(sample_posterior(model, PointPattern(places, Region.box(0, 1, 0, 1)), 200, chains=3))
    assert found.events["cluster"].iloc[-1] == -1
    assert (
        np.abs(found.clusters[["x", "y"]].to_numpy()[found.events["cluster"][:60]] - centres[truth]).max()
        < 0.02
    )
    assert found.events[["x", "y"]].to_numpy().tolist() == places.tolist()
    assert "time" not in found.events


def test_the_filter_is_calibrated_in_a_polygon():
    """Under a model's own data, another model's likelihood ratio has a mean of 1."""
    other = IN_TIME_TOO.replace(top_rate={"small": 1.2, "large": GammaRate(2.0, 6.0)}, background={"a": 0.8})

    def ratio(seed):
        events = IN_TIME_TOO.simulate(1.5, seed=seed, region=NOTCHED)
        return np.exp(log_evidence(other, events, 300, seed) - log_evidence(IN_TIME_TOO, events, 300, seed))

    assert_close([ratio(seed) for seed in range(600)], 1.0)


def test_no_score_sees_a_later_time_or_place():
    events = IN_TIME_TOO.simulate(12.0, seed=1, region=NOTCHED)
    places, half = events.locations.copy(), len(events) // 2
    places[half:] = NOTCHED.draw(np.random.default_rng(0), len(events) - half)
    moved = EventSequence(events.times, events.types, 12.0, locations=places, region=NOTCHED)
    ours, theirs = (log_likelihood(IN_TIME_TOO, one, 64, repeats=2) for one in (events, moved))
    assert ours.per_event[:half].tolist() == theirs.per_event[:half].tolist()
    assert ours.per_event_time[: half + 1].tolist() == theirs.per_event_time[: half + 1].tolist()
    assert ours.per_event_space[half] != theirs.per_event_space[half]
    assert ours.per_event == pytest.approx(ours.per_event_time + ours.per_event_space)


def test_what_needs_time_or_places_says_so():
    (thomas, pattern), (both, events) = case_of("thomas"), case_of("space_and_time")
    for call, message in [
        (lambda: USAP(thomas), "no kernels in space"),
        (lambda: sample_posterior(both, events, method="usap"), "no kernels in space"),
        (lambda: sample_posterior(both, pattern), "no times"),
        (lambda: sample_posterior(thomas, events), "PointPattern"),
        (lambda: log_evidence(both, EventSequence([1.0], "a", 2.0)), "no places"),
        (lambda: sample_posterior(thomas, pattern, 2).times("top"), "no times"),
        (lambda: predict_next(thomas, pattern), "time"),
        (lambda: predict_each(thomas, pattern), "time"),
        (lambda: predict_each(both, events, "mcmc"), "the method 'filter'"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_a_patterns_evidence_does_not_depend_on_its_rows_order():
    model = DNSP("a", {"top": 20.0}, [Edge("top", "a", 8.0, spread=0.03)])
    pattern = model.simulate(region=NOTCHED)
    shuffled = PointPattern(np.random.default_rng(0).permutation(pattern.locations), NOTCHED)
    assert log_evidence(model, shuffled, 200) == pytest.approx(log_evidence(model, pattern, 200), abs=8)


def test_a_thin_region_has_its_exact_chance_of_no_point_and_its_barren_parents():
    length, width, depths = 1400.0, 5.0, np.linspace(-8, 13, 2101)
    strip = Region.polygon(
        np.array([(0, 0), (length, 0), (length, width), (0, width)]) @ [[0.8, 0.6], [-0.6, 0.8]]
    )
    model = DNSP("a", {"top": 0.003}, [Edge("top", "a", 2.0, spread=1.0)])
    expected, empty = 2.0 * (stats.norm.cdf(depths) - stats.norm.cdf(depths - width)), PointPattern([], strip)
    exact = 0.003 * length * np.trapezoid(np.expm1(-expected), depths)
    assert log_evidence(model, empty, 2) == pytest.approx(exact, rel=0.02)
    barren = 0.003 * length * np.trapezoid(np.exp(-expected) * (abs(depths - width / 2) < width / 2), depths)
    assert_close(sample_posterior(model, empty, 300, burn_in=1, thin=1).counts("top"), barren)


def test_a_region_too_thin_for_the_grid_is_warned_of():
    strip = Region.polygon([(0, 0), (10, 0), (5010, 5000), (5000, 5000)])
    model = DNSP("a", {"top": 1e-5}, [Edge("top", "a", 8.0, spread=1.0)])
    with pytest.warns(FitWarning, match="too thin"):
        log_evidence(model, PointPattern([], strip), 2)


def test_a_posterior_of_another_geometry_is_refused():
    in_time = DNSP("a", {"top": 1.0}, [Edge("top", "a", 1.0, 1.0, 1.0)])
    with pytest.raises(InputError, match="does not fit"):
        sample_posterior(*case_of("thomas"), variational=UNSP(in_time))
