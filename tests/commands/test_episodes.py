"""Episodes are found where they were planted, under any model, and not in a routine log."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nsplightning import DNSP, Edge, EventSequence, Routine, Season, decluster, sample_posterior
from nsplightning.episodes.logs import Recording, survey
from tests.runs import nsp

HOUR, DAY = 3600.0, 86_400.0
START = pd.Timestamp("2025-01-06").timestamp()
STEADY = DNSP(["a", "b"], {}, [], {"a": 1 / HOUR, "b": 1 / HOUR}, "seconds")
CAUSED = STEADY.replace(top_rate={"top": 0.1 / DAY}, edges=[Edge("top", "b", 60, 1, HOUR / 2)])


def hourly_means(days, size):
    hours = np.arange(24 * days)
    return size * np.exp(np.sin(hours / 24 * 2 * np.pi)) * np.where(hours // 24 % 7 < 5, 1, 0.5)


def events_of(counts, rng):
    times = START + HOUR * (np.repeat(np.arange(len(counts)), counts) + rng.random(counts.sum()))
    return pd.DataFrame({"time": np.sort(times), "type": rng.choice(["a", "b"], len(times))})


def with_storm(events, day, size, rng):
    storm = pd.DataFrame({"time": START + day * DAY + rng.exponential(HOUR / 2, size), "type": "b"})
    return pd.concat([events, storm]).sort_values("time", ignore_index=True)


def write_dated(table, path):
    table.assign(time=pd.to_datetime(table["time"].round(), unit="s")).to_csv(path, index=False)


def episodes_of(events, model=STEADY, **recording):
    log = EventSequence(events["time"], events["type"], events["time"].max(), START)
    return survey(model, [log], Recording(**recording)).table


@pytest.fixture(scope="module")
def stormy():
    """Two waves of one storm on day 20, an outage on day 30, and three events in a second on day 10."""
    rng, means = np.random.default_rng(0), hourly_means(42, 3)
    means[30 * 24 + 2 : 30 * 24 + 14] = 0
    events = with_storm(with_storm(events_of(rng.poisson(means), rng), 20.5, 80, rng), 20.65, 40, rng)
    triple = pd.DataFrame({"time": START + 10.75 * DAY + np.arange(3) / 3, "type": "a"})
    return pd.concat([events, triple]).sort_values("time", ignore_index=True)


def test_a_storm_and_an_outage_are_one_row_each(stormy):
    storm, outage = episodes_of(stormy).itertuples()
    assert (storm.direction, storm.types, outage.direction) == ("high", "b", "low")
    assert storm.start == pytest.approx(START + 20.5 * DAY, abs=HOUR / 2) and storm.end > START + 20.65 * DAY
    assert storm.excess == pytest.approx(120, abs=15) and storm.p_value < 1e-6
    assert [outage.start, outage.end] == pytest.approx(
        START + 30 * DAY + np.array([2, 14]) * HOUR, abs=2 * HOUR
    )
    assert outage.observed == 0 and outage.expected == pytest.approx(hourly_means(1, 3)[2:14].sum(), rel=0.2)


def test_an_outage_and_its_backlog_are_one_episode_and_a_later_storm_is_another():
    rng, means = np.random.default_rng(0), hourly_means(42, 10)
    means[30 * 24 + 2 : 30 * 24 + 14] = 0
    events = events_of(rng.poisson(means), rng)
    table = episodes_of(with_storm(with_storm(events, 30.6, 50, rng), 31.6, 30, rng))
    assert list(table["direction"]) == ["low", "high", "high"]
    assert table["part_of"].fillna(0).tolist() == [0, 0, 1]
    assert (table["start"][1:] - START).tolist() == pytest.approx([31.6 * DAY, 30.6 * DAY], abs=HOUR)


def test_a_declared_gap_is_no_episode(stormy):
    gaps = [[START + 30 * DAY + 2 * HOUR, START + 30 * DAY + 14 * HOUR]]
    assert list(episodes_of(stormy, gaps=gaps)["direction"]) == ["high"]


def test_a_holiday_that_the_model_knows_is_no_episode():
    rng, means, days = np.random.default_rng(0), hourly_means(42, 10), (3, 17, 29)
    for day in days:
        means[day * 24 : day * 24 + 24] /= 4
    events, holidays = events_of(rng.poisson(means), rng), [START // DAY + day for day in days]
    routine = Routine("a", DAY, [1.0], seasons=[Season(DAY, [[0.0]], holidays, [0.0])])
    assert list(episodes_of(events)["direction"]) == ["low"] * 3
    assert episodes_of(events, STEADY.replace(terms=[routine])).empty


def test_noisy_routine_logs_seldom_have_an_episode():
    """Each should have one with the chance 0.1, so more than 3 of 10 would come once in 80 times."""
    rng, found = np.random.default_rng(0), 0
    for _ in range(10):
        means = hourly_means(28, 20) * rng.gamma(10, 0.1, 28 * 24) * np.linspace(1, 2, 28 * 24)
        found += len(episodes_of(events_of(rng.poisson(means), rng), resolution=HOUR)) > 0
    assert found <= 3


def test_sequences_side_by_side_are_examined_apart(stormy):
    rng = np.random.default_rng(1)
    tables = {"stormy": stormy, "calm": events_of(rng.poisson(hourly_means(42, 3)), rng), "few": stormy[:9]}
    logs = [EventSequence(t["time"], t["type"], START + 42 * DAY, START, name) for name, t in tables.items()]
    found = survey(STEADY, logs, Recording())
    assert list(found.table["sequence"]) == ["stormy"] * 2 and len(found.logs) == 2 and not found.is_complete


def test_explain_leads_with_the_same_episodes_under_any_model(stormy, in_tmp, capsys):
    write_dated(stormy, "log.csv")
    for name, model in {"steady": STEADY, "caused": CAUSED}.items():
        model.save(f"{name}.json")
        nsp("explain", f"{name}.json", "log.csv", "--num_samples=16", "--output", name)
        assert capsys.readouterr().out.startswith("Found 2 episodes: 1 with far more")
    steady, caused = (
        pd.read_csv(f"{name}/episodes.csv", dtype={"clusters": str}) for name in ("steady", "caused")
    )
    assert steady.drop(columns="clusters").equals(caused.drop(columns="clusters"))
    assert caused["start"][0].startswith("2025-01-26T12") and caused["clusters"][0].startswith("0; 1")
    assert (pd.read_csv("caused/clusters.csv")["cause_probability"][:2] == 1).all()
    assert pd.read_csv("caused/expected.csv")["observed"].sum() == len(stormy)


def test_thinned_counts_give_episodes_in_the_files_counts_and_missing_rows_are_an_outage(in_tmp):
    counts = np.random.default_rng(0).poisson(hourly_means(35, 500))
    table = pd.DataFrame({"time": START + HOUR * np.arange(len(counts)), "type": "a", "count": counts})
    write_dated(table.drop(range(500, 510)), "counts.csv")
    STEADY.save("model.json")
    nsp("explain", "model.json", "counts.csv", "--data.kept_share=0.002", "--num_samples=8")
    outage = pd.read_csv("explained/episodes.csv").iloc[0]
    assert (outage["start"], outage["end"], outage["observed"]) == (
        "2025-01-26T20:00:00",
        "2025-01-27T06:00:00",
        0,
    )
    assert outage["expected"] == pytest.approx(counts[500:510].sum(), rel=0.05)
    assert Path("explained/episodes.png").is_file()


def test_a_cause_is_certain_even_where_its_burst_may_have_had_several():
    model = DNSP(["a"], {"top": 0.01}, [Edge("top", "a", 15, 1, 1.0)], {"a": 0.05})
    burst = EventSequence(np.sort(10 + np.random.default_rng(0).exponential(1, 100)), ["a"] * 100, 30.0)
    for seed in (0, 1):
        largest = decluster(sample_posterior(model, burst, num_samples=50, seed=seed)).clusters.nlargest(
            1, "events"
        )
        assert largest["probability"].item() < 0.5 and largest["cause_probability"].item() == 1


def test_explain_finds_every_cause_of_a_sharp_kind_in_both_chains(in_tmp):
    """A chain that starts empty seldom hits on such a cause, which would leave each a chance of a half."""
    types = [f"n{i}" for i in range(30)]
    edges = [Edge("kind", kind, 1, 10 + i, 0.1 + 0.01 * i, "normal") for i, kind in enumerate(types)]
    edges.append(Edge("top", "kind", 1, 100, 1.0, "normal"))
    model = DNSP(types, {"top": 0.15}, edges, dict.fromkeys(types, 0.3))
    events = model.simulate(end=100.0)
    model.save("model.json")
    pd.DataFrame({"time": events.times, "type": events.types}).to_csv("log.csv", index=False)
    nsp("explain", "model.json", "log.csv", "--num_samples=16", "--thin=1")
    chances = pd.read_csv("explained/assignments.csv")["hidden_probability"]
    assert (chances > 0.8).mean() > 0.1 and chances.between(0.4, 0.6).mean() < 0.02


def test_the_chance_of_a_cause_behind_one_event_is_exact():
    """One event is background, or the only child of a cause: their rates are b and μ·p·e^(−p)."""
    model, alone = (
        DNSP(["a"], {"top": 1.0}, [Edge("top", "a", 1, 1, 0.1)], {"a": 0.1}),
        EventSequence([5.0], ["a"], 10.0),
    )
    (chance,) = decluster(sample_posterior(model, alone, num_samples=1000)).clusters["cause_probability"]
    assert chance == pytest.approx(np.exp(-1) / (np.exp(-1) + 0.1), abs=4 * (0.17 / 500) ** 0.5)
