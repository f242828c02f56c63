"""A watch raises the same alarms however its log comes, each once, and about as many false ones as asked."""

import gzip
import json
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock

from nsplightning import DNSP, Edge, EventStream
from nsplightning.cli.main import main
from nsplightning.cli.watching import Watch
from nsplightning.episodes.alarms import Detector
from nsplightning.episodes.counts import Binning, Counts
from nsplightning.episodes.expectation import outline_of
from tests.commands.test_episodes import (
    CAUSED,
    DAY,
    HOUR,
    START,
    STEADY,
    events_of,
    hourly_means,
    with_storm,
    write_dated,
)
from tests.runs import refusal

STORED = Path(__file__).parent.parent / "stored_watch"
RARELY = "--false_alarm_every=3000d"


@pytest.fixture(scope="module")
def lines(tmp_path_factory):
    """Of a log with a storm at noon on 16 January, and an outage from 02:00 to 14:00 on the 21st."""
    rng, means, path = (
        np.random.default_rng(0),
        hourly_means(17, 10),
        tmp_path_factory.mktemp("log") / "log.csv",
    )
    means[15 * 24 + 2 : 15 * 24 + 14] = 0
    write_dated(with_storm(events_of(rng.poisson(means), rng), 10.5, 80, rng), path)
    return path.read_text().splitlines(keepends=True)


@pytest.fixture
def watch(in_tmp, capsys):
    CAUSED.save("model.json")

    def call(*options, file="log.csv"):
        capsys.readouterr()
        status = main(["watch", "model.json", file, "--json", RARELY, *options])
        said = capsys.readouterr()
        assert status in (0, 3), said.err
        answer = json.loads(said.out)
        assert (status, answer["status"]) == ((3, "alarm") if answer["alarms"] else (0, "quiet"))
        return answer

    return call


@pytest.fixture
def replayed(watch, lines):
    write(lines, "whole.csv")
    return watch("--output=replayed.csv", file="whole.csv")["alarms"]


def write(lines, path="log.csv", mode="w"):
    with Path(path).open(mode) as file:
        file.writelines(lines)


def before(lines, time):
    return 1 + sum(line < time for line in lines[1:])


def test_a_storm_and_an_outage_raise_one_alarm_each(replayed):
    storm, outage = replayed
    assert storm["direction"] == "high" and "2025-01-16T12:00" <= storm["time"] < "2025-01-16T12:20"
    assert outage["direction"] == "low" and "2025-01-21T02:00" < outage["time"] <= "2025-01-21T06:00:00"
    assert storm["hidden_probability"] > 0.9 and outage["hidden_probability"] < 0.1
    assert list(pd.read_csv("replayed.csv")["time"]) == [storm["time"], outage["time"]]


def test_an_alarm_on_types_that_the_model_does_not_know_has_no_chance_of_a_cause(watch, lines):
    write(line.replace(",b", ",c") for line in lines)
    assert watch()["alarms"][0]["hidden_probability"] is None


def test_an_alarm_needs_no_later_event_and_every_earlier_one(watch, lines, replayed):
    last = before(lines, replayed[0]["time"].replace("T", " ") + "~")
    write(lines[:last])
    assert watch()["alarms"] == replayed[:1]
    write(lines[: last - 1])
    assert not watch()["alarms"]


@pytest.mark.filterwarnings("ignore:The last line")
def test_a_file_that_grows_by_bytes_gives_the_alarms_of_a_replay(watch, lines, replayed):
    text, storm = "".join(lines), len("".join(lines[: before(lines, "2025-01-16 12")]))
    cuts, alarms, rows = (
        [0, 4, 12, 40, storm, storm + 300, storm + 700, storm + 900, len(text), len(text)],
        [],
        0,
    )
    for start, end in pairwise(cuts):
        write(text[start:end], mode="a")
        answer = watch("--state=state", "--output=alarms.csv")
        alarms, rows = alarms + answer["alarms"], rows + answer["rows"]
    assert alarms == replayed and rows == len(lines) - 1
    assert Path("alarms.csv").read_text() == Path("replayed.csv").read_text()


def test_small_pieces_give_the_same_alarms_and_name_a_bad_row(watch, lines, replayed, monkeypatch, capsys):
    monkeypatch.setattr("nsplightning.datamodules.readers.tail.PIECE_BYTES", 30_000)
    assert watch(file="whole.csv")["alarms"] == replayed
    write([*lines[:1999], "yesterday,a\n", *lines[1999:]])
    assert "row 2000" in refusal(capsys, "watch", "model.json", "log.csv")


def test_an_alarm_before_an_error_is_reported_by_the_next_call(watch, lines, replayed, monkeypatch, capsys):
    monkeypatch.setattr("nsplightning.datamodules.readers.tail.PIECE_BYTES", 30_000)
    write([*lines, "yesterday,a\n"])
    refusal(capsys, "watch", "model.json", "log.csv", RARELY, "--state=state", "--json")
    write(lines)
    assert watch("--state=state")["alarms"] == replayed and not watch("--state=state")["alarms"]


def test_a_kill_before_the_state_is_saved_loses_and_repeats_no_row(watch, lines, replayed, monkeypatch):
    def kill(*arguments):
        raise KeyboardInterrupt

    write(lines)
    with monkeypatch.context() as patch:
        patch.setattr(Watch, "save", kill)
        assert main(["watch", "model.json", "log.csv", RARELY, "--state=state", "--output=alarms.csv"]) == 130
    assert len(pd.read_csv("alarms.csv")) == 2
    (half_written := Path(".state.0123abcd.partial")).touch()
    watch("--state=state", "--output=alarms.csv")
    assert not half_written.exists()
    assert Path("alarms.csv").read_text() == Path("replayed.csv").read_text()


@pytest.mark.parametrize("way", ["moved", "rewritten", "packed"])
@pytest.mark.filterwarnings("ignore:.*was rotated")
def test_a_replaced_file_is_read_on(watch, lines, replayed, way):
    first, second = before(lines, "2025-01-16 11"), before(lines, "2025-01-17")
    write(lines[:first])
    assert not watch("--state=state")["alarms"]
    if way == "moved":
        write([*lines[:second]], "log.csv.1")
        write([lines[0], *lines[second:]])
    elif way == "rewritten":
        write([lines[0], *lines[500:]])
    else:
        Path("log.csv").write_bytes(gzip.compress("".join(lines).encode()))
    answer = watch("--state=state")
    assert (answer["alarms"], answer["rows"], answer["late_rows"]) == (replayed, len(lines) - first, 0)


def test_silence_raises_an_alarm_only_with_at_and_late_rows_are_named(watch, lines, replayed):
    write(lines[: before(lines, "2025-01-21 02")])
    assert watch("--state=state")["alarms"] == replayed[:1]
    assert watch("--state=state", "--at=2025-01-21T12:00")["alarms"] == replayed[1:]
    write(["2025-01-21 05:00:00,a\n"], mode="a")
    with pytest.warns(match="1 rows came late.* at 2025-01-21T05:00"):
        assert watch("--state=state")["late_rows"] == 1


@pytest.mark.filterwarnings("error")
def test_a_new_row_far_from_the_opening_ones_draws_no_warning(watch, lines):
    write(lines[:-1])
    watch("--state=state")
    write(["2025-04-01 00:00:00,a\n"], mode="a")
    assert watch("--state=state")["rows"] == 1


def test_follow_waits_for_rows(watch, lines, replayed, monkeypatch, capsys):
    parts = iter([lines[2000:3000], [], lines[3000:]])

    def sleep(seconds):
        if (part := next(parts, None)) is None:
            raise KeyboardInterrupt
        write(part, mode="a")

    write(lines[:2000])
    monkeypatch.setattr("nsplightning.cli.watch.time.sleep", sleep)
    assert main(["watch", "model.json", "log.csv", RARELY, "--follow", "--json"]) == 3
    assert list(map(json.loads, capsys.readouterr().out.splitlines())) == replayed


def test_an_alarm_on_counts_comes_at_the_end_of_its_bin(watch):
    counts = np.random.default_rng(0).poisson(hourly_means(12, 100))
    counts[-1] *= 4
    write_dated(
        pd.DataFrame({"time": START + HOUR * np.arange(len(counts)), "type": "a", "count": counts}), "log.csv"
    )
    (alarm,) = watch()["alarms"]
    assert (alarm["since"], alarm["time"]) == ("2025-01-17T23:00:00", "2025-01-18T00:00:00")
    assert alarm["observed"] == counts[-1]


def test_bad_input_is_refused(watch, lines, capsys):
    def refused(*options):
        return refusal(capsys, "watch", "model.json", "log.csv", *options)

    assert "does not exist" in refused()
    write(lines[:50])
    write(["text"], "other")
    assert "is no state" in refused("--state=other")
    assert "not a file of alarms" in refused("--state=state", "--output=other")
    assert "is an input" in refused("--output=log.csv") and "is an input" in refused("--state=log.csv")
    assert "above 0" in refused("--false_alarm_every=0")
    assert "too long to be a silence" in refused("--at=2125-01-01")
    with FileLock(".state.lock"):
        assert "Another watch" in refused("--state=state")
    assert Path("other").read_text() == "text" and not watch()["ready"]


@pytest.mark.parametrize("stored", ["v1.npz", "v2.npz"])
def test_a_stored_state_goes_on_without_torch(lines, in_tmp, stored):
    """The state has read the log up to 20 January, with the model STEADY."""
    STEADY.save("model.json")
    Path("state").write_bytes((STORED / stored).read_bytes())
    write([lines[0], *lines[before(lines, "2025-01-20") :]])
    program = (
        "import sys; from nsplightning.cli.main import main; "
        "print(main(['watch', 'model.json', 'log.csv', '--state=state']), "
        "{'torch', 'lightning'} & set(sys.modules))"
    )
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert said.startswith("2025-01-21T0") and "  low  " in said and said.endswith("3 set()\n")


def alarms_of(hourly_counts, interval):
    binning, hours = Binning(HOUR, START, 24), len(hourly_counts)
    detector = Detector(binning, lambda period: outline_of(STEADY, binning, None, period), interval, 8 * 24)
    return list(detector.take(Counts(np.arange(hours), hourly_counts.astype(float), np.ones(hours))))


@pytest.mark.parametrize("kind", ["noisy", "sparse office"])
def test_false_alarms_come_about_as_often_as_asked(kind):
    rng, hours = np.random.default_rng(0), np.arange(24 * 408)
    if kind == "noisy":
        means = hourly_means(408, 50) * rng.gamma(10, 0.1, len(hours))
    else:
        means = np.where((abs(hours % 24 - 12.5) < 4) & (hours // 24 % 7 < 5), 3, 0.03)
    alarms = alarms_of(rng.poisson(means), 10 * DAY)
    assert 20 <= len(alarms) <= 80 and {alarm.direction for alarm in alarms} == {1, -1}


def test_a_lasting_rise_does_not_hide_a_far_worse_burst():
    means, rise = hourly_means(32, 100), 30 * 24
    means[rise:] *= 1.6
    means[rise + 20] *= 30
    alarms = alarms_of(np.random.default_rng(0).poisson(means), 3000 * DAY)
    assert [alarm.last for alarm in alarms] == [rise, rise + 20]


def test_daily_spikes_do_not_hide_a_rise_that_lasts_hours():
    rng, means, rise = np.random.default_rng(0), np.full(60 * 24, 100.0), 58 * 24
    means[24 * np.arange(60) + rng.integers(24, size=60)] += rng.uniform(60, 100, 60)
    means[rise : rise + 24] += 17
    alarms = alarms_of(rng.poisson(means), 300 * DAY)
    assert [alarm.direction for alarm in alarms if alarm.last >= rise] == [1] and len(alarms) <= 2


def test_the_chance_of_an_active_cause_is_exact():
    """A lone event's cause has an age u with a density in proportion to e^(−u) · exp(−p(1 − e^(−u)))."""
    stream = EventStream(DNSP(["a"], {"top": 1e-6}, [Edge("top", "a", 2, 1, 1.0)]), num_samples=4000)
    assert stream.active_probability() == 0
    stream.observe(50.0, "a")
    assert stream.active_probability() == pytest.approx(1 - 2 / np.expm1(2), abs=4 * 0.2 / 4000**0.5)
    stream.advance(80.0)
    assert stream.active_probability() < 1e-6


def test_without_particles_that_chance_is_of_the_tracks_few_birth_times():
    stream = EventStream(DNSP(["a"], {"top": 1e-6}, [Edge("top", "a", 2, 1, 1.0)]), method="adf")
    stream.observe(50.0, "a")
    points = stream._present.filter.arrays()["points"]
    exact = points["mass"] @ -np.expm1(-2 * np.exp(-points["age"]))
    assert exact > 0.5 and stream.active_probability() == pytest.approx(exact, abs=4 * 0.2 / 4000**0.5)
