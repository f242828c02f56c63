"""MCMC, UNSP and USAP where a routine explains most events, and hidden causes are rare and large."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from nsplightning import DNSP, UNSP, USAP, Cycle, Edge, EventSequence, predict_each, sample_posterior
from nsplightning.inference.encoding import encode
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample
from nsplightning.inference.variational.informed import open_window
from tests.cases import HEAVY_TAILS

KINDS = {"unsp": UNSP, "usap": USAP}
RATE, SHAPE, EDGE = 0.001, 4.0, Edge("incident", "ticket", 25.0, 1.5, 0.8)
DAY = Cycle("ticket", 24.0, [0.05, 2.0, 0.05])
HELPDESK = DNSP(["ticket"], {"incident": RATE}, [EDGE], terms=[DAY], productivity={"incident": SHAPE})


def one_cause_exactly(times, end):
    """By quadrature over its time and factor: the chance of a cause, given at most one, and its mean time."""
    born = np.arange(0.0005, end, 0.001)
    factors = stats.gamma(SHAPE, scale=1 / SHAPE).ppf((np.arange(400) + 0.5) / 400)[:, None]
    ratio = np.exp(-factors * EDGE.integral(end - born))
    no_child = ratio.copy()
    for time in times:
        kernel = np.where(born < time, EDGE.intensity(np.abs(time - born)), 0.0)
        ratio *= 1 + factors * kernel / DAY.at(np.array(time))
    density = RATE * (ratio - no_child).mean(axis=0)
    odds = density.sum() * 0.001
    return odds / (1 + odds), density @ born / density.sum()


@pytest.mark.parametrize("method", KINDS)
@pytest.mark.parametrize(
    "times",
    [
        [3.0, 3.05],
        [3.0, 3.05, 3.08],
        [11.0, 11.05, 11.08],
        11 + 0.05 * np.arange(7),
        11 + 0.04 * np.arange(20),
    ],
    ids=["two at night", "three at night", "three by day", "seven by day", "twenty by day"],
)
def test_an_untrained_posterior_has_about_the_exact_chance_and_time_of_a_lone_cause(times, method):
    """It reads the odds at one delay, so it is held to 0.1 in the chance, and to 5 minutes."""
    events = EventSequence(times, ["ticket"] * len(times), times[-1])
    drawn = sample_posterior(HELPDESK, events, 3000, method=method, variational=KINDS[method](HELPDESK))
    chance, born = one_cause_exactly(times, events.end)
    assert drawn.counts("incident").mean() == pytest.approx(chance, abs=0.1)
    if chance > 0.5:
        assert np.median(np.concatenate(drawn.times("incident"))) == pytest.approx(born, abs=5 / 60)


@pytest.mark.parametrize("method", KINDS)
def test_a_large_family_draws_a_large_factor(method):
    """Its parent's factor is Gamma(α + children, α + p), once the family is over."""
    delays = EDGE.draw_delays_between(np.random.default_rng(0), np.zeros(80), np.full(80, 3.0))
    events = EventSequence(1 + np.sort(delays), ["ticket"] * 80, 7.0)
    drawn = sample_posterior(HELPDESK, events, 600, method=method, variational=KINDS[method](HELPDESK))
    factors = [sample.factors[0] for sample in drawn.samples if len(sample.row(0)) == 1]
    assert np.mean(factors) == pytest.approx((SHAPE + 80) / (SHAPE + EDGE.p), rel=0.03)


@cache
def log_with_incidents():
    events, hidden = HELPDESK.simulate_with_hidden(6000.0, seed=0)
    ages = events.times[:-1, None] - hidden["incident"]
    return events, ((ages > 0) & (ages < 1.2)).any(axis=1)


@cache
def waits(method, samples, informed=True):
    events, _ = log_with_incidents()
    variational = KINDS[method](HELPDESK, informed=informed) if method in KINDS else None
    frame = predict_each(HELPDESK, events, method, samples, variational=variational, quantiles=())
    return frame.predicted_time.to_numpy() - events.times[:-1]


@pytest.mark.parametrize("method", ["mcmc", "unsp", "usap"])
def test_waits_follow_the_filters_during_incidents_and_between_them(method):
    _, during = log_with_incidents()
    ratios = waits(method, 16) / waits("filter", 256)
    assert during.sum() > 50
    assert np.median(ratios[during]) == pytest.approx(1, abs=0.2)
    assert np.median(ratios[~during]) == pytest.approx(1, abs=0.01)


def test_the_papers_unsp_is_still_there_and_misses_the_incidents():
    _, during = log_with_incidents()
    assert np.median((waits("unsp", 16, informed=False) / waits("filter", 256))[during]) > 5


@pytest.mark.parametrize("method", KINDS)
def test_for_the_papers_models_the_posteriors_are_the_papers(method):
    ours, theirs = (KINDS[method](HEAVY_TAILS, informed=flag).state_dict() for flag in (True, False))
    assert list(ours) == list(theirs)
    assert all((ours[name] == theirs[name]).all() for name in ours)


def test_training_windows_keep_what_an_earlier_parent_explains():
    events = EventSequence([1.2, 1.6, 2.0], ["ticket"] * 3, 2.0)
    whole = Sample.of(graph_of(HELPDESK), [np.array([1.0])], encode(HELPDESK, events))
    whole.factors[0] = 2.0
    window = open_window(graph_of(HELPDESK), whole, 1.5)
    np.testing.assert_allclose(window.times, [0.1, 0.5])
    later = events.times[1:]
    np.testing.assert_allclose(window.predictable, DAY.at(later) + 2 * EDGE.intensity(later - 1.0), rtol=1e-5)
