"""Whether a change of level is told from a cause, and how well real logs are forecast."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.study.cells import row, table
from benchmarks.study.jobs import Job, Outcome, Section, Study, Worth
from benchmarks.study.runs import Setting, nsp, train
from nsplightning import DNSP, EventSequence, decluster, fit, sample_posterior
from nsplightning.datamodules import TrainedModel
from nsplightning.datamodules.readers import read_events
from nsplightning.evaluation.explanation import cause_chances

SEEDS, STEPS_A_DAY = range(200, 210), 48
RIVALS = ("seasonal", "smoothing")
UNSEEN_SHARE, SMALL_SHARE = 0.15, 0.1
FOLLOW_UPS, FOLLOW_UP_DAYS = 0.4, 1 / 144
DRIFTS = {
    "step": "Poisson, with a step",
    "growth": "Poisson, growing",
    "gap": "Poisson, with a gap of 17 days",
    "wander": "Poisson, on a wandering level",
    "hawkes": "Hawkes with delays of 10 minutes, growing",
}
LOGS = {
    "bikes": ("Bike trips", "logs/bike_sample.csv"),
    "bikes_weather": ("Bike trips, with holidays and weather", "logs/bike_sample.csv"),
    "storms": ("Storm calls", "logs/storm_calls.csv"),
}
STORMS = pd.to_datetime(["2016-02-24", "2016-04-02", "2016-06-08", "2016-07-25"])
STORM_LENGTH = pd.Timedelta("2D")


def drifting_log(kind: str, seed: int) -> tuple[pd.DataFrame, float]:
    """A log of 90 to 240 days, with a daily cycle at odd seeds; and the share of it that was triggered."""
    rng = np.random.default_rng([seed, list(DRIFTS).index(kind)])
    days, daily = int(rng.integers(90, 240)), rng.uniform(8, 25)
    time, change = np.arange(days * STEPS_A_DAY) / STEPS_A_DAY, days * rng.uniform(0.2, 0.6)
    if kind == "step":
        level = np.where(time < change, 1.0, rng.choice([0.3, 2.0, 3.0]))
    elif kind == "gap":
        level = np.where((time < change) | (time >= change + 17), 1.0, 0.0)
    elif kind == "wander":
        kept = np.exp(-1 / STEPS_A_DAY / rng.uniform(3, 30))
        level = np.exp(lfilter([np.sqrt(1 - kept**2) / 2], [1, -kept], rng.normal(size=len(time))))
    else:
        level = np.exp(time / days * rng.uniform(1, 2.5)) / 2
    counts = rng.poisson(daily * level * (1 + seed % 2 * 0.8 * np.sin(2 * np.pi * time)) / STEPS_A_DAY)
    generations = [np.repeat(time, counts) + rng.random(counts.sum()) / STEPS_A_DAY]
    while kind == "hawkes" and len(generations[-1]):
        parents = np.repeat(generations[-1], rng.poisson(FOLLOW_UPS, len(generations[-1])))
        generations.append(parents + rng.exponential(FOLLOW_UP_DAYS, len(parents)))
    times = pd.Timestamp("2023-01-01") + pd.to_timedelta(np.sort(np.concatenate(generations)), "D")
    return pd.DataFrame({"time": times}), 1 - len(generations[0]) / len(times)


def caused_share(model: DNSP, events: EventSequence) -> float:
    """Of the events, those that the model takes to be triggered, or to have a hidden cause."""
    clusters = decluster(sample_posterior(model, events, 16, burn_in=30))
    return float(1 - cause_chances(clusters.events)["routine"].mean())


def _fit_drifts(kind: str, study: Study, outcome: Outcome) -> None:
    logs = (drifting_log(kind, seed) for seed in SEEDS)
    outcome.scores["shares"] = [
        (caused_share(fit(log, steps=0), read_events(log).sequences[0]), true) for log, true in logs
    ]


def drifts(study: Study) -> str:
    def cells(kind: str) -> list[str]:
        shares, true = np.transpose(study.scores(f"drift_{kind}")["shares"])
        close = (np.abs(shares - true) < SMALL_SHARE).sum()
        return [f"{true.mean():.0%}", f"{np.median(shares):.0%}", f"{close} of {len(shares)} seeds"]

    headers = ["Log", "Truly caused", "Said to be, in the median", "Within 10 points in"]
    return table(headers, [row(label, 3, cells, kind) for kind, label in DRIFTS.items()])


def _run_log(name: str, study: Study, outcome: Outcome) -> None:
    file, folder, options = study.path(LOGS[name][1]), outcome.folder, []
    if name == "bikes_weather":
        options = ["--data.holidays=US", f"--data.covariates={study.path('logs/bike_weather.csv')}"]
    train(study, Setting("custom", LOGS[name][1], options), folder, refit=True)
    nsp("backtest", folder, file, "--horizon=1d", "--origins=100", "--output", folder / "backtest.csv")
    nsp("explain", folder, file, "--output", folder / "explained")
    log, _ = TrainedModel.load(folder).read(file)
    unseen = pd.Timestamp(log.sequences[0].times[-int(UNSEEN_SHARE * len(log.rows))], unit="s")
    days = pd.read_csv(folder / "backtest.csv", parse_dates=["from"])
    days = days[days["from"] >= unseen]
    events = pd.read_csv(folder / "explained" / "assignments.csv")
    clusters = pd.read_csv(folder / "explained" / "clusters.csv", parse_dates=["first_event"])
    begins = (
        clusters.query("cause == 'hidden'").sort_values("events", ascending=False)["first_event"].to_numpy()
    )
    during = [(begins >= storm) & (begins < storm + STORM_LENGTH) for storm in STORMS]
    outcome.scores |= {
        "days": len(days),
        "means": days[["crps", "covered", *(f"{rival}_crps" for rival in RIVALS)]].mean().tolist(),
        "naive": (days["last_period"] - days["actual"]).abs().mean(),
        "caused": 1 - cause_chances(events)["routine"].mean(),
        "storms": [int(own.argmax()) + 1 if own.any() else None for own in during],
    }


def real_logs(study: Study) -> str:
    def cells(name: str) -> list[object]:
        scores = study.scores(name)
        (crps, covered, *rivals), caused = scores["means"], f"{scores['caused']:.0%}"
        if name == "storms":
            caused += f"; the storms rank {', '.join(str(rank or 'lower') for rank in scores['storms'])}"
        errors = (f"{error:.2f}" for error in (crps, *rivals, scores["naive"]))
        return [scores["days"], *errors, f"{covered:.0%}", caused]

    headers = ["Log", "Days", "Model", "Weekday times level", "Smoothing", "The day before"]
    rows = [row(label, 7, cells, name) for name, (label, _) in LOGS.items()]
    return table([*headers, "90% intervals that held", "Triggered or hidden"], rows)


SECTION = Section(
    "routines",
    [
        *(Job(name, Worth.SUPPORT, 80, partial(_run_log, name)) for name in LOGS),
        *(Job(f"drift_{kind}", Worth.REST, 50, partial(_fit_drifts, kind)) for kind in DRIFTS),
    ],
    [real_logs, drifts],
)
