"""Backtests see no future, score rightly, and say which origins were trained on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nsplightning import DNSP, Edge, EventSequence, GammaRate
from nsplightning.analyses.backtest import standing
from nsplightning.evaluation import backtest
from nsplightning.evaluation.rivals import RIVALS, rival_draws, season_length
from nsplightning.evaluation.stretches import learned_from, stretches_of
from nsplightning.evaluation.tally import Tally
from nsplightning.events import Splits
from tests.runs import nsp, refusal

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "ridgecrest.csv"
EDGES = [Edge("top", "a", 4.0, 1.0, 0.5), Edge("a", "a", 0.3, 1.0, 0.5)]
MODEL = DNSP(["a"], {"top": 0.5}, EDGES, {"a": 2.0}, "days")
HOW = backtest.Rolling(horizon=1.0, cycle=7.0, particles=32, paths=200)


def rolled(model, events, origins, how=HOW):
    return backtest.as_table(backtest.roll(model, events, np.array(origins, dtype=float), how), None)


@pytest.mark.parametrize("origins", [[12], [10, 11, 12]])
def test_a_forecast_sees_nothing_at_or_after_its_origin(origins):
    past = MODEL.simulate(12.0).times

    def last_row(before, after):
        times = [*past, *before, *after]
        return rolled(MODEL, EventSequence(times, "a" * len(times), 14.0), origins).iloc[-1]

    quiet, burst, forewarned = last_row([], []), last_row([], [12.0] * 50), last_row([11.9999] * 50, [])
    known = ["count_mean", "count_low", "count_high", "last_period", "cycle_ago"]
    known += ["seasonal_mean", "smoothing_mean"]
    assert list(quiet[known]) == list(burst[known])
    assert (quiet.actual, burst.actual) == (0, 50)
    assert forewarned.count_mean > 2 * quiet.count_mean


def test_counts_and_naive_forecasts_are_those_of_the_log():
    events = MODEL.simulate(12.0)
    daily, table = np.histogram(events.times, np.arange(13))[0], rolled(MODEL, events, range(1, 12))
    assert (list(table.actual), list(table.last_period)) == (list(daily[1:]), list(daily[:-1]))
    assert table.cycle_ago[:6].isna().all() and list(table.cycle_ago[6:]) == list(daily[:5])
    found = backtest.summarise(table)["unknown"]["cycle_ago"]
    assert found["crps"] == pytest.approx(np.abs(daily[7:] - daily[:5]).mean())
    assert found["model_crps"] == pytest.approx(table.crps[6:].mean())


def test_crps_is_the_integral_of_the_squared_error_of_the_distribution():
    draws, grid = np.random.default_rng(0).poisson(5, 300), np.arange(40)
    for actual in (0, 5, 30):
        squares = ((draws[:, None] <= grid).mean(axis=0) - (actual <= grid)) ** 2
        assert backtest.crps(draws, actual) == pytest.approx(squares.sum())


def test_the_true_model_passes_and_a_wrong_one_is_caught():
    events = MODEL.simulate(101.0)
    true = rolled(MODEL, events, range(1, 101))
    assert true.covered.mean() > 0.9 - 3 * 0.03
    assert backtest.warnings_of(true, 0.9) == []
    wrong = rolled(DNSP(["a"], {}, [], {"a": 20.0}), events, range(1, 41))
    said = " ".join(backtest.warnings_of(wrong, 0.9))
    assert "intervals held only" in said and "worse than 'the same as the last period'" in said
    assert "worse than 'exponential smoothing'" in said
    assert "the model loses to" in standing(backtest.summarise(wrong)["unknown"])
    assert "ahead of every" in standing(backtest.summarise(true)["unknown"])


@pytest.mark.parametrize("name", RIVALS)
def test_a_rival_follows_the_season_and_a_step_and_has_the_right_spread(name):
    means = np.tile([100, 100, 100, 100, 100, 20, 0], 40) * np.repeat([1, 3], 140)
    counts = np.random.default_rng(0).poisson(means).astype(float)
    counts[200:203] = np.nan
    draws = [rival_draws(counts[:origin], 7)[name] for origin in range(252, 280)]
    assert [values.mean() for values in draws] == pytest.approx(means[252:], rel=0.15, abs=1)
    # A weekday's Poisson noise is √300, and the level's own error adds a little.
    assert 0.8 < np.mean([values.std() for values in draws[::7]]) / 300**0.5 < 1.5
    assert rival_draws(counts[:5], 1) == {}


def test_a_season_is_a_whole_number_of_periods_that_the_past_holds_three_times():
    lengths = [season_length([168, 24], 6, periods) for periods in (84, 83, 11)]
    assert (lengths, season_length([7], 2, 100)) == ([28, 4, 1], 7)


def test_a_gap_is_no_exposure_and_no_origin_touches_one():
    model = DNSP(["a"], {"top": GammaRate(2.0, 1.0)}, EDGES[:1], {"a": 1.0})
    before, gaps = np.linspace(0.1, 9.9, 80), [[10.0, 109.5]]
    events = EventSequence([*before, *(before + 110)], "a" * 160, 120.0)
    ((_, origins),) = backtest.latest_origins([events], 1.0, 1.0, lambda end: 0.0, 12, gaps)
    assert origins.tolist() == [8, 9, *range(110, 120)]
    declared = rolled(model, events, origins[:3], HOW._replace(tally=Tally(gaps))).iloc[-1]
    assert declared.count_mean > 2 * rolled(model, events, origins[:3]).count_mean.iloc[-1]
    assert pd.isna(declared.last_period) and declared.smoothing_mean == 8


def test_a_thinned_file_is_forecast_and_scored_in_its_own_counts(in_tmp, capsys):
    counts = np.random.default_rng(0).poisson(1000, 40)
    pd.DataFrame({"time": np.arange(40), "count": counts}).to_csv("counts.csv", index=False)
    DNSP(["event"], {}, [], {"event": 50.0}).save("model.json")
    inputs = ["model.json", "counts.csv", "--data.kept_share=0.05", "--horizon=2", "--output=out.csv"]
    nsp("backtest", *inputs, "--origins=4")
    table = pd.read_csv("out.csv")
    assert list(table.actual) == list(counts.reshape(-1, 2).sum(axis=1)[-4:])
    assert list(table.count_mean) == pytest.approx([2000] * 4, abs=30)  # The Monte Carlo error is 6.
    nsp("forecast", *inputs)
    total = pd.read_csv("out.csv").iloc[-1]
    assert total.count_mean == pytest.approx(2000, abs=30)
    assert total.next_mean - total["from"] == pytest.approx(1 / 1000, rel=0.01)
    assert capsys.readouterr().out.count("include the noise of that thinning") == 2


def test_sequences_on_one_clock_are_trained_on_by_name():
    logs = [MODEL.simulate(4.0, seed=seed, name=name) for seed, name in enumerate(["log a", "log b"])]
    first, second = ([log.window(t, t + 2, f"{log.name} {t}") for log in logs] for t in (0, 2))
    splits = Splits(first, second[:1], second[1:], ("a",), record={"window": 2})
    joined = stretches_of(splits)
    assert [(s.name, list(s.times)) for s in joined] == [(s.name, list(s.times)) for s in logs]
    rows = [row for log in joined for row in backtest.roll(MODEL, log, np.array([1.0, 2.0]), HOW)]
    assert list(backtest.as_table(rows, learned_from(splits)).trained_on) == ["yes", "yes", "yes", "no"]


def test_a_run_of_format_1_says_what_it_can_of_its_training(in_tmp, capsys):
    run = shutil.copytree(ROOT / "tests" / "stored" / "v1", "run")
    nsp("backtest", run, EXAMPLE, "--horizon=12h", "--num_samples=16", "--output=all.csv", "--plot=all.png")
    table, counts = pd.read_csv("all.csv"), json.loads(Path("run/data.json").read_text())["events"]
    first_tested = pd.read_csv(EXAMPLE).time[counts["train"] + counts["val"]]
    assert list(table.trained_on == "no") == list(table.to > first_tested)
    assert table["from"][0] == "2019-07-07T00:00:00Z" and Path("all.png").is_file()
    assert "the same as a cycle ago" in capsys.readouterr().out
    pd.read_csv(EXAMPLE)[:300].to_csv("part.csv", index=False)
    nsp("backtest", run, "part.csv", "--horizon=1", "--origins=2", "--num_samples=16")
    said = capsys.readouterr()
    assert "Nothing records whether" in said.out and "it means 1 second." in said.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--horizon=5d"], "shorter --horizon"),
        (["--horizon=0"], "above 0"),
        (["--horizon=1d", "--cycle=1h"], "past the origin"),
        (["--horizon=1d", "--origins=0"], "at least 1"),
        (["--horizon=1d", "--plot=a.csv"], "ending in .png"),
    ],
)
def test_mistakes_get_a_message(in_tmp, capsys, options, message):
    assert message in refusal(capsys, "backtest", ROOT / "tests" / "stored" / "v1", EXAMPLE, *options)
