"""In space and time, episodes and alarms say where, and only the region's events count."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nsplightning import DNSP, Edge, EventStream, Region
from nsplightning.cli.main import main
from nsplightning.events.projection import Projection
from tests.runs import nsp, refusal

OUTLINE = Region.box(10, 11, 50, 51)
STORM_PLACE = [10.2, 50.7]


@pytest.fixture
def log(in_tmp):
    """A storm on 21 January, a larger one outside the region on the 25th, and no event on the 28th."""
    rng, projection = np.random.default_rng(0), Projection.centred_on(OUTLINE.shape)
    region, edge = projection.region(OUTLINE.shape), Edge("top", "event", 40, 1, 0.05, spread=1.0)
    rates = {"top": 0.03 / region.area}, [edge], {"event": 50 / region.area}
    projection = Projection(projection.proj, "km", OUTLINE)
    DNSP(["event"], *rates, "days", region=region, projection=projection).save("model.json")
    days = rng.uniform(0, 30, 1500)
    days = days[days // 1 != 27]
    rows = [np.column_stack([days, rng.uniform((10, 50), (11, 51), (len(days), 2))])]
    for day, place, size in ((20.5, STORM_PLACE, 40), (24.5, [12, 50.5], 80)):
        rows.append(np.column_stack([day + rng.exponential(0.05, size), rng.normal(place, 0.01, (size, 2))]))
    table = pd.DataFrame(np.concatenate(rows), columns=["time", "longitude", "latitude"]).sort_values("time")
    table["time"] = pd.Timestamp("2025-01-01") + pd.to_timedelta((86_400 * table["time"]).round(), "s")
    table.to_csv("log.csv", index=False)
    return table


def test_a_high_episode_has_a_place(log):
    nsp("explain", "model.json", "log.csv", "--num_samples=8")
    episodes = pd.read_csv("explained/episodes.csv", index_col="direction")
    assert sorted(episodes.index) == ["high", "low"]
    assert "2025-01-21T11:30" <= episodes.loc["high", "start"] <= "2025-01-21T12:30"
    assert episodes.loc["high", ["longitude", "latitude"]].tolist() == pytest.approx(STORM_PLACE, abs=0.01)
    assert episodes.loc["low", ["longitude", "latitude"]].isna().all()


def test_a_watch_places_its_alarms_and_goes_on_from_its_state(log, capsys):
    def watch(*options):
        main(["watch", "model.json", "log.csv", "--json", "--false_alarm_every=3000d", *options])
        return json.loads(capsys.readouterr().out)

    whole = watch("--output=whole.csv")
    storm, outage = whole["alarms"]
    assert storm["time"].startswith("2025-01-21T12") and storm["hidden_probability"] > 0.9
    assert [storm["longitude"], storm["latitude"]] == pytest.approx(STORM_PLACE, abs=0.02)
    assert (outage["time"][:10], outage["longitude"], outage["hidden_probability"]) == ("2025-01-28", None, 0)
    assert (whole["rows"], whole["outside_rows"]) == (len(log) - 80, 80)
    for end in ("2025-01-21 12:05", "2025-01-25 12:10", "2025-01-25 12:20", "2026"):
        log[log["time"] < end].to_csv("log.csv", index=False)
        watch("--state=state", "--output=parts.csv")
    assert Path("parts.csv").read_text() == Path("whole.csv").read_text()
    assert "Leave out" in refusal(capsys, "watch", "model.json", "log.csv", "--data.read=times")


@pytest.mark.parametrize("shape", [None, 2.0])
def test_the_chance_of_an_active_cause_is_exact(shape):
    """A lone event's cause has had the share s of its time, with a density of its chance of one child."""
    edge, shares = Edge("top", "a", 2, 1, 1.0, spread=0.01), (np.arange(1000) + 0.5) / 1000
    model = DNSP(["a"], {"top": 1e-6}, [edge], productivity={"top": shape} if shape else {})
    stream = EventStream(model, num_samples=4000, region=Region.box(0, 1, 0, 1))
    assert stream.active_probability() == 0
    stream.observe(50.0, "a", location=(0.5, 0.5))
    alone = (shape + 2 * shares) ** -(shape + 1) if shape else np.exp(-2 * shares)
    assert stream.active_probability() == pytest.approx(1 - alone[-1] / alone.mean(), abs=4 * 0.3 / 4000**0.5)
    stream.advance(80.0)
    assert stream.active_probability() < 1e-3


def test_without_particles_a_burst_has_an_active_cause_until_it_is_over():
    model = DNSP(["a"], {"top": 1e-3}, [Edge("top", "a", 20, 1, 1.0, spread=0.01)], {"a": 1e-3})
    stream = EventStream(model, region=Region.box(0, 1, 0, 1), method="adf")
    stream.extend(50 + np.arange(5) / 20, ["a"] * 5, locations=[(0.5, 0.5)] * 5)
    assert stream.active_probability() > 0.99
    stream.advance(80.0)
    assert stream.active_probability() < 1e-3
