"""One run on a log with growth, holidays, weather, a declared gap and an undeclared one."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

from nsplightning import DNSP, Covariate, EventSequence, EventStream, FitWarning, InputError, fit
from nsplightning.datamodules import TrainedModel
from tests.runs import QUICK, nsp, refusal

DAYS, START = 240, pd.Timestamp("2023-01-01")
DATES = pd.date_range(START, periods=DAYS)
IS_WET, IS_HOLIDAY = np.random.default_rng(0).random(DAYS) < 0.3, np.arange(DAYS) % 17 == 3
WEATHER = pd.DataFrame({"date": DATES, "sky": np.where(IS_WET, "wet", "clear"), "site": np.arange(DAYS) % 2})


def event_dates():
    rng, means = np.random.default_rng(1), np.linspace(6, 24, DAYS) * 0.5**IS_WET * 0.3**IS_HOLIDAY
    means[60:75] = means[120:137] = means[225:227] = 0
    days = np.repeat(np.arange(DAYS), rng.poisson(means))
    return (START + pd.to_timedelta(np.sort(days + rng.random(len(days))), "D")).floor("s")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The run is stopped after an epoch and resumed. Its side tables are then taken away."""
    folder = tmp_path_factory.mktemp("conditions")
    pd.DataFrame({"time": event_dates()}).to_csv(folder / "log.csv", index=False)
    (tables := folder / "tables").mkdir()
    WEATHER.to_csv(tables / "weather.csv", index=False)
    pd.DataFrame({"date": DATES[IS_HOLIDAY]}).to_csv(tables / "holidays.csv", index=False)
    options = [
        f"--data.path={folder / 'log.csv'}",
        "--data.gaps=[2023-03-02/2023-03-17,2023-08-14/2023-08-16]",
    ]
    options += [f"--data.holidays={tables / 'holidays.csv'}", f"--data.covariates={tables / 'weather.csv'}"]
    options += ["--model.hidden_layers=0", "--trainer.max_epochs=1"]
    nsp("fit", "--config=custom", *QUICK, *options, "--run_dir", folder / "run")
    shutil.copytree(folder / "run", folder / "stopped")
    nsp("train", "--trainer.max_epochs=2", "--run_dir", folder / "run")
    shutil.move(tables, folder / "moved")
    return folder


def test_the_run_finds_the_effects_and_no_triggering(folder):
    findings = json.loads((folder / "run" / "findings.json").read_text())
    routine = findings["routine"]
    assert findings["shares"]["routine"] > 0.9 and routine["level_scale"]
    # Three standard errors, from about 450 events on wet days and 45 on holidays.
    assert routine["covariates"] == {"sky": {"'wet'": pytest.approx(0.5, rel=0.16)}}
    assert routine["holidays"] == pytest.approx(0.3, rel=0.45)
    backtest = pd.read_csv(folder / "run" / "backtest.csv")
    assert not ((backtest["from"] < "2023-08-16") & (backtest["to"] > "2023-08-15")).any()


def test_the_report_says_what_was_found_assumed_and_lacking(folder):
    page = (folder / "run" / "report.html").read_text()
    for phrase in (
        "% fewer events when it is &#39;wet&#39;",
        "no clear gain on unseen events: site.",
        "The log is silent for 17",
        "Not recorded: 17 days",
        "The forecast lacks values of &#39;sky&#39;",
        "values as they turned out",
        "exponential smoothing",
        "By the tested model",
        "By the refitted model",
    ):
        assert phrase in page


def test_a_resumed_run_notices_other_conditions(folder, capsys):
    WEATHER.assign(sky=WEATHER["sky"].to_numpy()[::-1]).to_csv(folder / "other.csv", index=False)
    options = [
        f"--data.holidays={folder / 'moved/holidays.csv'}",
        f"--data.covariates={folder / 'other.csv'}",
    ]
    options += ["--trainer.max_epochs=2", "--run_dir", folder / "stopped"]
    assert "other data" in refusal(capsys, "fit", *options)


def test_a_forecast_takes_future_values_or_says_that_it_lacks_them(folder, in_tmp):
    def mean_count(*options):
        inputs = folder / "run", folder / "log.csv", "--at=2023-08-29", "--horizon=1d"
        nsp("forecast", *inputs, "--output=out.csv", *options)
        return pd.read_csv("out.csv")["count_mean"].iloc[-1]

    with pytest.warns(FitWarning, match="lacks values of 'sky'"):
        unknown = mean_count()
    means = {}
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        for sky in ("wet", "clear"):
            (in_tmp / "future.csv").write_text(f"date,Sky\n2023-08-29,{sky.upper()}\n")
            means[sky] = mean_count("--data.covariates=future.csv")
        holiday = mean_count("--data.covariates=future.csv", "--data.holidays=[2023-08-29]")
    assert holiday < means["wet"] < unknown < means["clear"]


def test_new_values_follow_the_unit_of_the_events(folder, in_tmp):
    model = DNSP.load(folder / "run" / "model.json")
    model.in_unit(3600.0, "hours").save("hours.json")
    trained, future = TrainedModel.load("hours.json"), pd.DataFrame({"date": ["2023-08-29"], "sky": ["wet"]})
    _, given = trained.read(folder / "log.csv", covariates=future)
    end = pd.Timestamp("2023-08-30").timestamp()
    assert (given.covariates[0].times[-1], given.covariates[0].values[-1]) == (
        pytest.approx(end, abs=1),
        "wet",
    )
    with pytest.raises(InputError, match="Name its columns 'sky'"):
        trained.read(folder / "log.csv", covariates=future.rename(columns={"sky": "rain"}))


def test_explain_and_score_skip_the_gaps(folder, in_tmp):
    nsp("explain", folder / "run", folder / "log.csv", "--num_samples=8")
    assert len(pd.read_csv("explained/assignments.csv")) == len(event_dates())
    nsp("score", folder / "run", folder / "log.csv", "--num_samples=2", "--output=scores.json")
    # Each of the three recorded parts has a first event, which is not predicted.
    assert json.loads((in_tmp / "scores.json").read_text())["predictions"] == len(event_dates()) - 3


def test_fit_takes_the_conditions_of_sequences():
    dates = event_dates()
    events = EventSequence(dates, ["a"] * len(dates), DATES[-1] + pd.Timedelta("1D"), time_unit="days")
    options = {"hidden_layers": 0, "excitation": False, "renewal": False, "cycles": False, "trend": False}
    with pytest.warns(FitWarning, match="silent for"):
        model = fit(events, holidays=DATES[IS_HOLIDAY], covariates=WEATHER[["date", "sky"]], **options)
    effect = model.covariates[0].effect
    assert np.exp(effect["wet"] - effect["clear"]) == pytest.approx(0.5, rel=0.16) and model.has_holidays
    with pytest.warns(FitWarning, match="lacks values of 'sky'"):
        EventStream.from_events(model, events).forecast(1.0, 10)


def test_a_covariate_fades_after_its_end_as_slowly_as_it_changed():
    times, ahead = np.arange(401.0), np.array([400.5, 409.5, 1e5])
    slow = Covariate("heat", times, np.cos(2 * np.pi * np.arange(1, 401) / 200), effect=1.0)
    near, later, far = slow.log_at(ahead, ahead)
    assert 1 > near > later > 0.9 and far == pytest.approx(0)
    assert not Covariate("noise", times, [1, -1] * 200, effect=1.0).log_at(ahead, ahead).any()
