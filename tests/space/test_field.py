"""The fast predictable intensity in space, against the plain formula."""

import json

import numpy as np
import pytest

from nsplightning import DNSP, EventSequence, InputError, Renewal
from nsplightning.inference.encoding import encode
from nsplightning.numerics.gaussians import Points, gaussian_sums
from nsplightning.training.design import Design, timeline_of
from tests.space.excited import MODEL, REGION, crowded


def log_likelihood(model, events):
    encoded = encode(model, events)
    background = np.array([model.background[kind] for kind in model.observed])
    steady = background.sum() * events.duration * events.region.area
    return np.log(background[encoded.kinds] + encoded.rates).sum() - encoded.integrals.sum() - steady


@pytest.mark.parametrize("spread", [0.004, 0.05, 3.0])
def test_gaussian_sums_match_all_pairs(spread):
    rng, size, scales = np.random.default_rng(0), 1200, np.array([0.001, 0.3, np.inf])
    logs, places = np.arange(size) // 800, rng.normal(0, 0.3, (size, 2)) ** 3
    points = Points(np.sort(rng.random(size)) - logs, places, logs, np.arange(size))
    weights, ages = rng.exponential(size=(size, 2)), points.times[:, None] - points.times
    earlier = np.tri(size, k=-1) * (logs[:, None] == logs)
    near = np.exp(-((places[:, None] - places) ** 2).sum(-1) / (2 * spread**2))
    found = gaussian_sums(points, points, spread, weights, [0, 1, 0], scales)
    for sums, column, scale in zip(found.T, [0, 1, 0], scales, strict=True):
        heights = earlier * np.exp(-np.abs(ages) / scale) * weights[:, column]
        # A source errs by under 0.1% of its peak, and by less further out.
        bound = 1e-3 * (heights * np.sqrt(near)).sum(axis=1) + 1e-7
        assert (np.abs(sums - (heights * near).sum(axis=1)) <= bound).all()


@pytest.mark.parametrize("whole_plane", [False, True])
@pytest.mark.parametrize("span", [(0, 50), (31.03, 44.0)])
def test_encoding_matches_the_oracle(span, whole_plane):
    model, events = MODEL.replace(whole_plane=whole_plane), crowded(400).window(*span)
    assert log_likelihood(model, events) == pytest.approx(model.log_joint(events, {}), abs=1e-4 * len(events))


def test_the_design_matches_the_encoding_on_several_logs():
    log, other = crowded(300), crowded(100, seed=1)
    windows = [log.window(30, 50), other, log.window(10, 30)]
    components = [*MODEL.terms, *MODEL.excitation]
    design = Design(timeline_of(MODEL, windows), components)
    for i, window in enumerate(windows):
        encoded = encode(MODEL, window)
        np.testing.assert_allclose(design.rates(i, np.ones(len(components))), encoded.rates, rtol=1e-3)
        assert design.integrals[i].sum() == pytest.approx(encoded.integrals.sum())


def test_no_rate_depends_on_later_events():
    first, other, cut = crowded(600), crowded(600, seed=1), 400
    marks = {
        name: np.concatenate([getattr(first, name)[:cut], getattr(other, name)[cut:]])
        for name in ("types", "magnitudes", "locations")
    }
    changed = EventSequence(first.times, end=first.end, region=REGION, **marks)
    before, after = encode(MODEL, first), encode(MODEL, changed)
    for name in ("rates", "ground_rates", "integrals"):
        np.testing.assert_allclose(getattr(before, name)[:cut], getattr(after, name)[:cut], rtol=1e-12)
        assert not np.allclose(getattr(before, name)[cut:], getattr(after, name)[cut:])


def test_json_and_a_change_of_unit_keep_the_process():
    model, events = MODEL.replace(whole_plane=True), crowded(60)
    again = DNSP.from_dict(json.loads(json.dumps(model.to_dict())))
    assert again.to_dict() == model.to_dict() and again.terms == model.terms and again.whole_plane
    moved = log_likelihood(model.in_unit(4.0), events.in_unit(4.0)) - len(events) * np.log(4.0)
    assert moved == pytest.approx(log_likelihood(model, events))


@pytest.mark.parametrize(
    ("term", "cause"), [(MODEL.maps[0], "two maps"), (Renewal("a", [0, 1], {"a": [1, 1]}), "no renewal")]
)
def test_terms_that_do_not_suit_space_are_refused(term, cause):
    with pytest.raises(InputError, match=cause):
        MODEL.replace(terms=[*MODEL.terms, term])
