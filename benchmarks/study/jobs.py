"""Jobs, and the folder that keeps what they found. Several processes may work in one folder."""

import fcntl
import hashlib
import json
import os
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import nsplightning.callbacks
import nsplightning.datamodules
import nsplightning.experiments
from nsplightning.files import atomic_write, read_json, write_json

FORMAT_VERSION = 1
SEEDS = (0, 1, 2)
DOWNLOADED = ("earthquake", "homicide", "retweet")


class NotRun(Exception):
    """A job has no results, or lacks its data."""


class Worth(IntEnum):
    """Jobs run in this order, so that a study that is cut short has what matters most.

    The first two make every table once, but for some dear rows. Those are the `REST`.
    """

    HEADLINE = 0
    SUPPORT = 1
    REST = 2
    MORE_SEEDS = 3


@dataclass
class Outcome:
    """What a job fills in. Whatever depends on the clock goes in `timings`, and is stored apart."""

    folder: Path
    scores: dict[str, Any] = field(default_factory=dict)
    timings: dict[str, Any] = field(default_factory=dict)

    def keep(self, name: str, predictions: pd.DataFrame) -> None:
        with atomic_write(self.folder / "predictions" / f"{name}.parquet") as file:
            predictions.to_parquet(file, index=False)


class Job(NamedTuple):
    """`seconds` is the CPU time to expect. `needs` names the jobs whose results `work` reads."""

    name: str
    worth: Worth
    seconds: float
    work: Callable[["Study", Outcome], None]
    needs: tuple[str, ...] = ()


def repeated(
    name: str, count: int, seconds: float, work: Callable[[int, "Study", Outcome], None], first: int = 3
) -> list[Job]:
    """A job for each of `count` seeds of a simulation, which `Study.repeats` reads. The `first` run early."""
    return [
        Job(
            f"{name}_{seed}",
            Worth.SUPPORT if seed < first else Worth.MORE_SEEDS,
            seconds,
            partial(work, seed),
        )
        for seed in range(count)
    ]


class Section(NamedTuple):
    """Each table returns Markdown, which goes between `<!-- its name -->` and `<!-- end -->` in a page."""

    name: str
    jobs: Sequence[Job]
    tables: Sequence[Callable[["Study"], str]]


class Study:
    """A folder of results, with a folder for each job.

    Attributes:
        options: For every run of `nsp fit`, after its own.
        reads: How many times a finished job's results have been asked for.
    """

    def __init__(self, root: Path, docs: Path, data: Path | None = None, options: Sequence[str] = ()) -> None:
        self.root, self.docs, self.data, self.options = root.absolute(), docs, data, list(options)
        self.code, self.reads = _fingerprint(), 0
        self.changes = [option for option in options if not option.startswith("--wandb.")]
        settings = {"format_version": FORMAT_VERSION, "data": data and str(data), "options": self.changes}
        path = self.root / "study.json"
        if not path.is_file():
            write_json(path, settings)
        if (stored := read_json(path, FORMAT_VERSION)) != settings:
            raise SystemExit(
                f"{root} holds a study with the data {stored['data']} and the options {stored['options']}. "
                "Pass the same, or use another folder."
            )

    def path(self, name: str) -> Path:
        """A file or folder of the data."""
        if self.data is None or not (self.data / name).exists():
            raise NotRun(f"it needs {name} in the folder that DATA names")
        return self.data / name

    def data_options(self, name: str | None) -> list[str]:
        """How `nsp fit` finds a data set. The paper's are downloaded if there is no folder of data."""
        is_found = name is None or (self.data is None and name in DOWNLOADED)
        return [] if is_found else [f"--data.path={self.path(str(name))}"]

    def is_done(self, job: str) -> bool:
        return (self.root / job / "scores.json").is_file()

    def folder(self, job: str) -> Path:
        if not self.is_done(job):
            raise NotRun(f"it needs {job}")
        self.reads += 1
        return self.root / job

    def scores(self, job: str) -> dict[str, Any]:
        return json.loads((self.folder(job) / "scores.json").read_text())

    def timings(self, job: str) -> dict[str, Any]:
        return json.loads((self.folder(job) / "timings.json").read_text())

    def predictions(self, job: str, name: str = "filter") -> pd.DataFrame:
        return pd.read_parquet(self.folder(job) / "predictions" / f"{name}.parquet")

    def seeds(self, run: str, name: str = "filter") -> dict[int, pd.DataFrame]:
        """The predictions of those of the jobs `run_0`, `run_1` and so on that are done."""
        found = {
            seed: self.predictions(f"{run}_{seed}", name) for seed in SEEDS if self.is_done(f"{run}_{seed}")
        }
        if not found:
            raise NotRun(f"it needs {run}_0")
        return found

    def repeats(self, name: str) -> list[dict[str, Any]]:
        """The scores of those `repeated` jobs that are done."""
        jobs = sorted(path.parent.name for path in self.root.glob(f"{name}_[0-9]*/scores.json"))
        if not jobs:
            raise NotRun(f"it needs {name}_0")
        return [self.scores(job) for job in jobs]

    @contextmanager
    def holding(self, name: str, *, wait: bool) -> Iterator[bool]:
        """Whether this process has the lock. The system frees it if the process dies."""
        (self.root / "locks").mkdir(exist_ok=True)
        with (self.root / "locks" / name).open("w") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                is_held = True
            except BlockingIOError:
                is_held = False
            yield is_held

    def spent(self) -> float:
        """The CPU seconds of all finished jobs."""
        return sum(json.loads(p.read_text())["cpu_seconds"] for p in self.root.glob("*/timings.json"))

    def carry_out(self, jobs: Sequence[Job], budget: float) -> list[str]:
        """Do the jobs that are not done, nor another process's, nor past the budget. Name any that fail."""
        waiting, failed = list(jobs), []
        while waiting:
            job = next((job for job in waiting if not any(map(self._is_busy, job.needs))), waiting[0])
            waiting.remove(job)
            for need in job.needs:
                with self.holding(need, wait=True):
                    pass
            with self.holding(job.name, wait=False) as is_ours:
                if not is_ours or self.is_done(job.name):
                    continue
                try:
                    if self.spent() + job.seconds > budget:
                        raise NotRun("it would pass the limit of --minutes")
                    self._run(job)
                except NotRun as reason:
                    print(f"{job.name} is not run: {reason}.", flush=True)
                except (Exception, SystemExit):  # The other jobs are still worth running.
                    traceback.print_exc()
                    failed.append(job.name)
        return failed

    def _is_busy(self, job: str) -> bool:
        if self.is_done(job):
            return False
        with self.holding(job, wait=False) as is_free:
            return not is_free

    def _run(self, job: Job) -> None:
        for need in job.needs:
            self.folder(need)
        print(f"{time.strftime('%X')} Running {job.name}, about {job.seconds:.0f} CPU seconds", flush=True)
        outcome, began = Outcome(self.root / job.name), sum(os.times()[:4])
        job.work(self, outcome)
        seconds = sum(os.times()[:4]) - began
        write_json(outcome.folder / "timings.json", {"cpu_seconds": seconds, **outcome.timings})
        write_json(outcome.folder / "scores.json", {"code": self.code, **outcome.scores})  # It means "done".
        print(f"{job.name} took {seconds:.0f} CPU seconds", flush=True)


def select(sections: Sequence[Section], patterns: Sequence[str]) -> list[Job]:
    """By worth, the jobs whose names or sections match, each after those that it needs.

    Further seeds come in turns, so that no experiment has its third before another has its second.
    """
    jobs, chosen = {job.name: job for section in sections for job in section.jobs}, {}
    wanted = set() if patterns else set(jobs)
    for pattern in patterns:
        found = {
            j.name for s in sections for j in s.jobs if pattern == s.name or fnmatchcase(j.name, pattern)
        }
        if not found:
            names = ", ".join(section.name for section in sections)
            raise SystemExit(f"{pattern!r} is no job and no section. The sections are {names}; see --list.")
        wanted |= found

    def add(job: Job) -> None:
        for need in job.needs:
            add(jobs[need])
        chosen[job.name] = job

    def turn(job: Job) -> tuple[Worth, int]:
        seed = job.name.rpartition("_")[2]
        return job.worth, int(seed) if job.worth == Worth.MORE_SEEDS and seed.isdigit() else 0

    for job in sorted(jobs.values(), key=turn):
        if job.name in wanted:
            add(job)
    return list(chosen.values())


def _fingerprint() -> str:
    """Of the library's source and experiments."""
    packages = nsplightning, nsplightning.callbacks, nsplightning.datamodules, nsplightning.experiments
    folders = [Path(package.__path__[0]) for package in packages]
    files = [
        file for folder in folders for file in sorted(folder.rglob("*")) if file.suffix in (".py", ".yaml")
    ]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
