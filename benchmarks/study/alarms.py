"""Episodes and alarms, as `benchmarks.episodes` measures them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from tabulate import tabulate

from benchmarks import episodes
from benchmarks.study.jobs import Job, Outcome, Section, Study, Worth

Part = Callable[[Path, Path], episodes.Rows]


def _work(part: Part, folders: tuple[str, ...], study: Study, outcome: Outcome) -> None:
    for folder in folders:
        study.path(folder)  # It says so if one is missing.
    with TemporaryDirectory() as scratch:
        outcome.scores["table"] = tabulate(list(part(study.data or Path(), Path(scratch))), "keys", "github")


def known_events(study: Study) -> str:
    return study.scores("known_events")["table"]


def numenta(study: Study) -> str:
    return study.scores("numenta")["table"]


def false_alarms(study: Study) -> str:
    return study.scores("false_alarms")["table"]


SECTION = Section(
    "alarms",
    [
        Job("numenta", Worth.HEADLINE, 70, partial(_work, episodes.nab, ("nab",))),
        Job("known_events", Worth.SUPPORT, 12, partial(_work, episodes.real, ("nab", "logs"))),
        Job("false_alarms", Worth.SUPPORT, 36, partial(_work, episodes.false_alarms, ())),
    ],
    [known_events, numenta, false_alarms],
)
