"""The baselines in space, against their formulas and against simulated truths."""

import itertools
import json

import numpy as np
import pytest
from scipy.integrate import quad

from nsplightning import Edge, EventSequence, InputError, MagnitudeLaw, Map, Splits
from nsplightning.baselines.spatial import SPATIAL_BASELINES, fit_spatial_baseline, spatial_baseline_from_dict
from nsplightning.baselines.spatial_base import PlainModel
from tests.space.excited import REGION, crowded
from tests.space.test_spacetime_search import HAWKES, split

ETAS = {
    "mu": 0.05,
    "k0": 0.003,
    "a": 1.5,
    "c": 0.01,
    "omega": 0.1,
    "tau": 30,
    "d": 0.003,
    "gamma": 1,
    "rho": 0.6,
}
TRUE = HAWKES.replace(
    edges=[Edge("a", "a", 0.3, 1, 0.2, spread=0.1, magnitude_exponent=1.0)],
    background={"a": 0.002},
    terms=[Map("a", 0.02, [(3, 3)], [1.0], [100])],
    magnitudes={"a": MagnitudeLaw(2.0, 2.3, 6.0)},
)


@pytest.fixture(scope="module")
def fitted():
    splits = split(TRUE.simulate(end=300))
    return splits, {name: fit_spatial_baseline(name, splits) for name in SPATIAL_BASELINES}


def test_etas_follows_its_formula():
    log = crowded(300)
    log = EventSequence(
        log.times, ["a"] * 300, 50, magnitudes=log.magnitudes, locations=log.locations, region=REGION
    )
    options = {"whole_plane": True, "parameters": ETAS, "magnitude_threshold": 2.0}
    etas, events = fit_spatial_baseline("etas", split(log), **options), log.window(45, 50)
    mu, k0, a, c, omega, tau, d, gamma, rho = ETAS.values()

    def in_time(age):
        return np.where(age > 0, np.exp(-abs(age) / tau) * (abs(age) + c) ** (-1 - omega), 0.0)

    heights, widths = k0 * np.exp(a * (log.magnitudes - 2)), d * np.exp(gamma * (log.magnitudes - 2))
    sizes, delays = heights * np.pi / rho * widths**-rho, in_time(events.times[:, None] - log.times)
    squares = ((events.locations[:, None] - log.locations) ** 2).sum(axis=-1)
    rates, ground_rates = (
        mu + delays * (squares + widths) ** (-1 - rho) @ heights,
        mu * REGION.area + delays @ sizes,
    )
    knots = np.unique([events.history.times[-1], *events.times])
    spent = sum(
        quad(lambda t: mu * REGION.area + in_time(t - log.times) @ sizes, *ends)[0]
        for ends in itertools.pairwise(knots)
    )
    table = etas.score_each(events)
    np.testing.assert_allclose(table.log_likelihood_space, np.log(rates / ground_rates), atol=4e-3)
    assert np.log(ground_rates).sum() - table.log_likelihood_time.sum() == pytest.approx(spent, rel=1e-3)


def test_richer_baselines_score_higher(fitted):
    splits, baselines = fitted
    score = {name: own.score_each(splits.test).log_likelihood.mean() for name, own in baselines.items()}
    assert score["uniform"] + 0.5 < min(score["density_map"], score["spacetime_hawkes"], score["etas"])
    truth = PlainModel("", TRUE).score_each(splits.test).log_likelihood.mean()
    assert score["etas_with_map"] > max(score["etas"], score["density_map"], truth - 0.2)


def test_hawkes_is_recovered():
    splits = split(HAWKES.simulate(end=500))
    (edge,) = fit_spatial_baseline("spacetime_hawkes", splits).model.edges
    assert [edge.p, edge.scale, edge.spread] == pytest.approx([0.5, 0.2, 0.1], rel=0.15)


def test_fitted_etas_is_at_a_maximum(fitted):
    splits, baselines = fitted
    spec, windows = baselines["etas"].to_dict(), splits.train + splits.val

    def total(**changes):
        own = spec["parameters"] | {"kernel": spec["parameters"]["kernel"] | changes}
        return spatial_baseline_from_dict(spec | {"parameters": own}).score_each(windows).log_likelihood.sum()

    best = total()
    for name, value in spec["parameters"]["kernel"].items():
        assert max(total(**{name: value * factor}) for factor in (0.9, 1.1)) < best + 0.5, name


@pytest.mark.parametrize("name", SPATIAL_BASELINES)
def test_scores_survive_json_and_see_no_later_event(fitted, name):
    (splits, baselines), cut = fitted, 600
    log, again = (
        splits.test[0].with_history(),
        spatial_baseline_from_dict(json.loads(json.dumps(baselines[name].to_dict()))),
    )
    marks = {
        key: np.concatenate([getattr(log, key)[:cut], getattr(log, key)[cut:][::-1]])
        for key in ("locations", "magnitudes")
    }
    changed = EventSequence(log.times, log.types, log.end, region=log.region, **marks)
    table, other = baselines[name].score_each(log), again.score_each(changed)
    assert table.event.tolist() == list(range(1, len(log))) and len(log) > cut
    pieces = again.score_each([log.window(0, 100), log.window(100, log.end)])
    np.testing.assert_allclose(pieces.log_likelihood, table.log_likelihood, rtol=1e-9)
    np.testing.assert_allclose(table.log_likelihood[: cut - 1], other.log_likelihood[: cut - 1], rtol=1e-9)


def test_wrong_requests_are_refused(fitted):
    plain = Splits([EventSequence([1.0], ["a"], 2.0)], [], [], ("a",))
    for name, splits, parameters, cause in [
        ("kde", fitted[0], None, "is unknown"),
        ("etas", plain, None, "needs times and places"),
        ("etas", fitted[0], {"mu": 1.0}, "lacks the key"),
        ("uniform", fitted[0], ETAS, "Only 'etas'"),
    ]:
        with pytest.raises(InputError, match=cause):
            fit_spatial_baseline(name, splits, parameters=parameters)
