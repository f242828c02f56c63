"""The real logs: backtests beside the peers, and whether the storms are found."""

from contextlib import suppress
from functools import partial

import pandas as pd
from scipy import stats

from benchmarks.study.automatic import RUNS
from benchmarks.study.cells import NOT_RUN, table
from benchmarks.study.jobs import Job, NotRun, Outcome, Section, Study, Worth
from benchmarks.study.peers import HORIZONS, ORIGINS, PEERS
from benchmarks.study.runs import nsp
from nsplightning.evaluation.backtest import crps
from nsplightning.evaluation.explanation import cause_chances
from nsplightning.reporting.words import number

MODEL, EXCESS, HELD = "**The model**", "Less the best of the others", "Its 90% intervals that held"
SIMPLE = {"smoothing": "Exponential smoothing, as in `nsp backtest`", "seasonal": "Seasonal mean times level"}
NAIVE = "The same as a cycle ago"
STORMS = pd.to_datetime(["2016-02-24", "2016-04-02", "2016-06-08", "2016-07-25"])
STORM_LENGTH = pd.Timedelta("2D")


def _backtest(name: str, study: Study, outcome: Outcome) -> None:
    run, file = study.folder(f"{name}_0"), study.path(str(RUNS[name].setting.data))
    output = outcome.folder / "backtest.csv"
    nsp("backtest", run, file, "--horizon", HORIZONS[name], "--origins", ORIGINS, "--output", output)


def _column(study: Study, name: str) -> dict[str, str]:
    """By the label of its row, on the periods that the run neither trained nor validated on."""
    periods = pd.read_csv(study.folder(f"backtest_{name}") / "backtest.csv", parse_dates=["from"])
    periods = periods[periods["trained_on"] == "no"].set_index("from")
    others = {label: periods[f"{rival}_crps"] for rival, label in SIMPLE.items()}
    others[NAIVE] = (periods["cycle_ago"] - periods["actual"]).abs()
    for peer, (label, *_) in PEERS.items():
        with suppress(NotRun):
            draws = study.predictions(f"{peer}_{name}", "draws").set_index("from")["draws"]
            others[label] = pd.Series({at: crps(draws[at], count) for at, count in periods["actual"].items()})
    errors = pd.DataFrame(others)
    excess = periods["crps"] - errors[errors.mean().idxmin()]
    low, high = stats.ttest_1samp(excess, 0).confidence_interval()
    estimate, *bounds = ("+" * int(value > 0) + number(value, 2) for value in (excess.mean(), low, high))
    if low > 0 or high < 0:
        estimate = f"**{estimate}**"
    return {
        "Periods": f"{len(periods)} of {HORIZONS[name].removesuffix('h')} hours",
        MODEL: number(periods["crps"].mean(), 3),
        **{label: number(error, 3) for label, error in errors.mean().items()},
        EXCESS: f"{estimate} [{', '.join(bounds)}]",
        HELD: f"{periods['covered'].mean():.0%}",
    }


def real_logs(study: Study) -> str:
    columns = {}
    for name in HORIZONS:
        with suppress(NotRun):
            columns[name] = _column(study, name)
    labels = [
        "Periods",
        MODEL,
        *(label for label, *_ in PEERS.values()),
        *SIMPLE.values(),
        NAIVE,
        EXCESS,
        HELD,
    ]
    rows = [[label, *(columns.get(name, {}).get(label, NOT_RUN) for name in HORIZONS)] for label in labels]
    return table(["", *(RUNS[name].label for name in HORIZONS)], rows)


def _explain(name: str, study: Study, outcome: Outcome) -> None:
    run, file = study.folder(f"{name}_0"), study.path(str(RUNS[name].setting.data))
    nsp("explain", run, file, "--output", outcome.folder)
    events = pd.read_csv(outcome.folder / "assignments.csv")
    outcome.scores["caused"] = 1 - cause_chances(events)["routine"].mean()
    clusters = pd.read_csv(outcome.folder / "clusters.csv", parse_dates=["first_event"])
    begins = clusters.query("cause == 'hidden'").sort_values("events", ascending=False)["first_event"]
    during = [begins.between(storm, storm + STORM_LENGTH, "left").to_numpy() for storm in STORMS]
    outcome.scores["storms"] = [int(matches.argmax()) + 1 if matches.any() else None for matches in during]


def real_causes(study: Study) -> str:
    bikes, storms = study.scores("explain_bikes"), study.scores("explain_storms")
    ranks = ", ".join(str(rank or "none") for rank in storms["storms"])
    return (
        f"`nsp explain` takes {bikes['caused']:.0%} of the bike trips and {storms['caused']:.0%} of the "
        f"storm calls to be triggered or to have a hidden cause. By size, the storms' clusters rank {ranks}."
    )


SECTION = Section(
    "forecasts",
    [
        *(
            Job(f"backtest_{name}", Worth.HEADLINE, 10, partial(_backtest, name), (f"{name}_0",))
            for name in HORIZONS
        ),
        *(
            Job(f"explain_{name}", Worth.SUPPORT, 15, partial(_explain, name), (f"{name}_0",))
            for name in ("bikes", "storms")
        ),
    ],
    [real_logs, real_causes],
)
