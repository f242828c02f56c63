"""The search's one criterion, and that a new candidate is one entry."""

import numpy as np
import pytest

from nsplightning import DNSP, Cycle, EventSequence, Region, Renewal, Splits
from nsplightning.training.selection.concave import CROSS_VALIDATED, Basis, Problem
from nsplightning.training.selection.in_space import SpaceTimeSearch, with_places
from nsplightning.training.selection.predictable import PredictableSearch
from nsplightning.training.selection.search import Candidate, Margin, Score, improves
from nsplightning.training.settings import ModelOptions


def test_a_lead_must_pass_its_penalty_its_margin_its_error_and_the_latest_events():
    rival, even, lucky = Score(np.zeros(100)), Score(np.full(100, 0.1)), Score(10 * np.eye(100)[0])
    assert improves(even, rival, Margin(9, 2)) and not improves(even, rival, Margin(11))
    assert improves(lucky, rival, Margin(9)) and not improves(lucky, rival, Margin(9, 2))
    assert not improves(even._replace(penalty=2), rival, Margin(9))
    assert [improves(even._replace(later=-2), rival, Margin(0, 0, loss)) for loss in (1, 3)] == [False, True]


@pytest.mark.parametrize(("height", "is_taken"), [(0.0, False), (2.0, True)])
def test_one_entry_adds_a_candidate_in_time_and_in_space(height, is_taken):
    def propose(search):
        yield [*search.chosen, Basis("cycles", [Cycle("", 5.0, [0, 1, 0])])]

    shift = Candidate("shift", propose, CROSS_VALIDATED, "cycles")
    true = DNSP(
        "a", {}, [], {"a": 1.0}, terms=[Cycle("a", 5.0, [0, height, 0])], region=Region.box(0, 1, 0, 1)
    )
    splits = Splits([true.simulate(500.0)], [], [], ("a",))
    in_time = PredictableSearch(splits, ModelOptions()).run([shift])
    in_space = SpaceTimeSearch(splits, ModelOptions(), in_time.chosen).run([with_places(shift)])
    assert [bool(search.training.fit(search.chosen).cycles) for search in (in_time, in_space)] == [
        is_taken
    ] * 2


def test_a_shape_met_only_by_a_rounding_error_keeps_its_assumed_rate():
    # Every wait is 0.1, give or take 1e-15, and the shape starts at an age of 0.1.
    times = 0.1 * np.arange(1, 200)
    log = EventSequence(times, ["a"] * len(times), times[-1] + 0.01)
    late = Renewal("", [0.0, 0.1, 0.2], {"a": [0.0, 0.0, 1.0]})
    basis = Basis("renewals", [late], unseen=np.array([0.05]), assumed=np.array([0.5]))
    (fitted,) = Problem(DNSP("a", {}, [], {"a": 1.0}), [log]).fit([basis]).renewals
    assert fitted.rates["a"][-1] == pytest.approx(0.5 / 0.05)
