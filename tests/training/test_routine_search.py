"""A change of level is no cause, and holidays and covariates get their effects."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.study.routines import caused_share, drifting_log
from nsplightning import DNSP, Covariate, Edge, InputError, Region, Routine, Season, Splits, fit
from nsplightning.datamodules.readers import read_events
from nsplightning.events.conditions import Conditions, Series
from nsplightning.training.selection.choice import choose_parts
from nsplightning.training.settings import ModelOptions

OPTIONS = ModelOptions(cycles="auto", level="auto")
DAYS = 140
OFFICE = np.where((np.arange(24) >= 9) & (np.arange(24) < 17), 5.5, 1.0)
WEEK = Season(1.0, [OFFICE - 1.5 * (day in (2, 3)) for day in range(7)], [*range(5, DAYS, 21)], OFFICE - 1.5)


def learned_from(true, conditions=None):
    splits = Splits(
        [true.simulate(DAYS)], [], [], true.observed, "days", conditions=conditions or Conditions()
    )
    search = choose_parts(splits, OPTIONS)
    return search.training.fit(search.chosen), search


@pytest.mark.parametrize("kind", ["step", "growth", "wander", "hawkes"])
def test_only_triggering_is_called_triggering(kind):
    log, true = drifting_log(kind, seed=1)
    model = fit(log, hidden_layers=0)
    assert model.routines and caused_share(model, read_events(log).sequences[0]) == pytest.approx(
        true, abs=0.1
    )


def test_a_steady_log_keeps_its_cycles_and_one_with_quick_triggering_gets_no_level():
    steady, _ = learned_from(
        DNSP("a", {}, [], terms=[Routine("a", 1 / 24, [0.2], seasons=[replace(WEEK, holidays=())])])
    )
    assert steady.cycles and not steady.routines
    hawkes = fit(DNSP("a", {}, [Edge("a", "a", 0.6, 1, 1.0)], {"a": 0.4}).simulate(3000.0), hidden_layers=0)
    assert not hawkes.routines and hawkes.branching_ratio == pytest.approx(0.6, abs=0.1)


def test_holidays_and_covariates_get_their_effects_and_noise_gets_none():
    rng, times = np.random.default_rng(0), list(range(DAYS + 1))
    sky = Series("sky", times, rng.choice(["dry", "wet"], DAYS, p=[0.7, 0.3]).tolist())
    heat, noise = (Series(name, times, rng.normal(20, 5, DAYS).tolist()) for name in ("heat", "noise"))
    covariates = [Covariate(*sky, {"wet": -0.7}), Covariate(*heat, 0.04, centre=20)]
    true = Routine("a", 1 / 24, [0.6], seasons=[WEEK], covariates=covariates)
    model, search = learned_from(
        DNSP("a", {}, [], terms=[true]), Conditions((), WEEK.holidays, [noise, sky, heat])
    )
    (routine,) = model.routines
    effects = {covariate.name: covariate.effect for covariate in routine.covariates}
    assert set(effects) == {"sky", "heat"} and "covariate noise" in search.gains()
    assert effects["sky"]["wet"] - effects["sky"]["dry"] == pytest.approx(-0.7, abs=0.15)
    assert effects["heat"] == pytest.approx(0.04, abs=0.01)
    days = np.exp(routine.seasons[0].table).sum(axis=1)
    assert np.log(days[-1] / days[5]) == pytest.approx(-1.5, abs=0.3)


def test_holidays_bring_no_week_that_the_log_lacks():
    true = Routine("a", 1 / 24, [0.6], seasons=[replace(WEEK, logs=[OFFICE])])
    model, _ = learned_from(DNSP("a", {}, [], terms=[true]), Conditions((), WEEK.holidays, []))
    assert model.has_holidays and model.periods == [1.0]


def test_types_that_drift_apart_get_levels_of_their_own():
    months = list(range(0, DAYS + 1, 20))
    terms = [
        Routine(kind, 1.0, [20.0], covariates=[Covariate("drift", months, [0, 1, 2, 0, 2, 1, 0], effect)])
        for kind, effect in (("a", 0.6), ("b", -0.6))
    ]
    model, _ = learned_from(DNSP("ab", {}, [], terms=terms))
    assert {("a",), ("b",)} <= {routine.counted for routine in model.routines}


def test_a_level_is_chosen_in_space_too():
    step = Covariate("step", [0, 40, 70, 100], [0, 1, 0], 1.2)
    true = DNSP(
        "a", {}, [], terms=[Routine("a", 1.0, [6.0], covariates=[step])], region=Region.box(0, 1, 0, 1)
    )
    model = fit(true.simulate(100.0), hidden_layers=0)
    assert model.routines and model.branching_ratio < 0.1


def test_a_level_is_forced_on_or_off():
    log = DNSP("a", {}, [], {"a": 1.0}).simulate(200.0)
    assert fit(log, level=True, hidden_layers=0).routines[0].scales
    assert not fit(drifting_log("step", 0)[0], level=False, hidden_layers=0, excitation=False).routines
    with pytest.raises(InputError, match="too short"):
        fit(log.window(0, 20), level=True, hidden_layers=0)
