"""`fit`: it recovers what made the data, and claims no part that the data lacks."""

import numpy as np
import pandas as pd
import pytest

from nsplightning import (
    DNSP,
    Cycle,
    Edge,
    EventSequence,
    EventStream,
    InputError,
    MagnitudeLaw,
    Renewal,
    Trend,
    fit,
    log_evidence,
)
from tests.cases import simulated

QUICK = {"steps": 20, "learning": {"trial_steps": 60, "particles": 32}}
WORKDAY = np.where((np.arange(24) >= 9) & (np.arange(24) < 17), 1.5, 0.05)


def parts_of(model):
    return {
        part
        for part in ("hidden", "cycles", "trends", "renewals", "excitation", "magnitudes")
        if getattr(model, part)
    }


def test_a_wrong_start_recovers_excitation_a_cycle_and_productivity():
    def model(rate, p, scale, productivity, loop, delay, rates):
        edges = [Edge("top", "a", p, 1.0, scale), Edge("a", "b", loop, 1.0, delay)]
        return DNSP(
            "ab", {"top": rate}, edges, productivity={"top": productivity}, terms=[Cycle("b", 24, rates)]
        )

    true = model(0.1, 4.0, 0.3, 0.7, 0.5, 0.2, [0.05, 0.4, 0.1, 0.2])
    found = fit(simulated(true, 100, 240.0), init=model(0.4, 1.5, 1.0, 5.0, 0.1, 1.0, [0.3] * 4), steps=300)

    def numbers(model):
        kernels = [value for edge in model.edges for value in (edge.p, edge.k, edge.scale)]
        return [model.top_rate["top"], model.productivity["top"], *kernels, *model.cycles[0].rates]

    assert numbers(found) == pytest.approx(numbers(true), rel=0.2)
    test = simulated(true, 20, 240.0, first=100)
    assert log_evidence(found, test, 200) - log_evidence(true, test, 200) > -0.005 * sum(map(len, test))


def test_a_wrong_start_recovers_omoris_law_and_its_magnitude_weights():
    def model(p, k, scale, exponent, background):
        edge = Edge("a", "a", p, k, scale, "lomax", exponent)
        return DNSP("a", {}, [edge], {"a": background}, magnitudes={"a": MagnitudeLaw(2.0, 2.3, 7.0)})

    found = fit(simulated(model(0.2, 0.8, 0.05, 1.5, 0.3), 60, 200.0), init=model(0.5, 2.0, 1.0, 0.5, 1.0))
    edge = found.edges[0]
    numbers = [edge.p, edge.k, edge.scale, edge.magnitude_exponent, found.background["a"]]
    assert numbers == pytest.approx([0.2, 0.8, 0.05, 1.5, 0.3], rel=0.2)


@pytest.mark.parametrize(
    ("true", "parts"),
    [
        (DNSP("a", {}, [], {"a": 1.0}), set()),
        (DNSP("a", {}, [], terms=[Cycle("a", 24, WORKDAY)]), {"cycles"}),
        (DNSP("a", {}, [Edge("a", "a", 0.5, 1.0, 0.1)], {"a": 0.4}), {"excitation"}),
        (DNSP("a", {}, [], {"a": 0.02}, terms=[Renewal("a", [0, 1, 2], {"a": [0, 0, 4]})]), {"renewals"}),
        (DNSP("a", {}, [], terms=[Trend("a", 300.0, 1.0, 1.1)]), {"trends"}),
        (DNSP("a", {"top": 0.05}, [Edge("top", "a", 10.0, 1.0, 0.5)], {"a": 0.2}), {"hidden"}),
    ],
    ids=["poisson", "cyclic", "hawkes", "regular", "fading", "neyman-scott"],
)
def test_the_parts_that_made_the_data_are_chosen(true, parts):
    log, later = true.simulate(2000.0, seed=0), true.simulate(2000.0, seed=1)
    found = fit(log, **QUICK)
    assert parts_of(found) == parts
    assert log_evidence(found, later) - log_evidence(true, later) > -0.04 * len(later)


def test_a_fading_log_is_forecast_past_its_end():
    true = DNSP("a", {}, [], terms=[Trend("a", 3000.0, 0.05, 1.1)])
    log = true.simulate(3.0, seed=0)
    stream, exact = (EventStream.from_events(m, log).forecast(1.0) for m in (fit(log, hidden_layers=0), true))
    low, high = stream.interval()
    assert low < exact.counts().mean() < high < 2 * exact.counts().mean()
    assert stream.counts().var() > 1.1 * stream.counts().mean()  # wider than if the rate were known


def test_a_table_of_dates_gets_the_week_on_its_wall_clock():
    week = np.concatenate([*[WORKDAY] * 2, np.full(48, 0.05), *[WORKDAY] * 3]) / 3600  # from a Thursday
    true = DNSP("a", {}, [], terms=[Cycle("a", 604_800, week, "Europe/Paris")])
    times = true.simulate(1.72e9, 1.70e9).times
    table = pd.DataFrame({"time": pd.to_datetime(times, unit="s", utc=True).tz_convert("Europe/Paris")})
    (cycle,) = fit(table, hidden_layers=0).cycles
    moments = pd.DatetimeIndex(
        ["2030-01-07 16:00", "2030-07-01 09:30", "2030-07-01 18:00", "2030-07-06 12:00"], tz="Europe/Paris"
    )
    assert 3600 * cycle.at(moments.as_unit("s").asi8.astype(float)) == pytest.approx(
        [1.5, 1.5, 0.05, 0.05], abs=0.3
    )


def test_the_step_to_which_times_were_rounded_is_no_cycle():
    times = np.unique(np.random.default_rng(0).uniform(0, 3000, 1500).round())
    assert not fit(pd.DataFrame({"time": times}), hidden_layers=0).cycles


def test_each_part_can_be_forced_on_or_off():
    true = DNSP(
        "ab", {}, [Edge("a", "b", 0.5, 1.0, 0.1)], {"a": 0.5}, magnitudes={"a": MagnitudeLaw(0, 2, 4)}
    )
    log, names = true.simulate(600.0), ("cycles", "trend", "renewal", "excitation", "magnitudes")
    on = fit(
        log, **QUICK, **dict.fromkeys(names, True) | {"cycles": [24]}, hidden_layers=2, productivity=True
    )
    assert parts_of(on) == {"hidden", "cycles", "trends", "renewals", "excitation", "magnitudes"}
    assert (len(on.hidden), list(on.productivity)) == (3, ["top"])
    assert not parts_of(fit(log, **dict.fromkeys(names, False), hidden_layers=0))
    paper = fit(log, **QUICK, hidden_layers=1, background=False, gamma=False, productivity=False)
    assert (parts_of(paper), paper.background, paper.productivity) == ({"hidden"}, {}, {})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cycle": True}, "no option 'cycle'"),
        ({"trend": "yes"}, "true, false or auto"),
        ({"magnitudes": True}, "magnitude_column"),
        ({"cycles": True}, "Name the periods"),
        ({"cycles": [-1]}, "above 0"),
        ({"excitation": True, "background": False}, "needs a background"),
        ({"whole_plane": True}, "both times and places"),
        ({"type_column": "kind"}, "is for tables"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(DNSP("a", {}, [], {"a": 1.0}).simulate(100.0), **options)


def test_a_batch_of_ties_and_a_type_known_only_from_the_history_are_taken():
    times = np.sort(np.append(np.random.default_rng(0).uniform(0, 500, 500), [300.0] * 12))
    log = EventSequence(times, "z" + "a" * 511, 500.0)
    assert fit(log.window(100.0, 500.0), **QUICK).observed == ("a", "z")


def test_stray_magnitudes_do_not_change_what_is_expected():
    edge = Edge("a", "a", 0.1, 1.0, 0.1, magnitude_exponent=2.0)
    true = DNSP("a", {}, [edge], {"a": 0.5}, magnitudes={"a": MagnitudeLaw(2.5, 2.3, 5.5)})
    log = true.simulate(6000.0)
    log.magnitudes[[5, 50]] = 0.1, -999.0
    assert fit(log, hidden_layers=0).branching_ratio == pytest.approx(true.branching_ratio, rel=0.3)


def test_a_start_in_another_unit_of_time_is_converted():
    start = DNSP("a", {"top": 0.1}, [Edge("top", "a", 3, 1, 0.5)], {"a": 2.0}, "hours")
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(start.simulate(100.0).times, unit="h")
    model = fit(pd.DataFrame({"time": dates, "type": "a"}), init=start, steps=0)
    assert model.time_unit == "seconds"
    assert (model.edges[0].scale, model.background["a"]) == pytest.approx((1800, 2 / 3600))
