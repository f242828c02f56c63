"""Clocks, memory gauges and the pages that generated tables go into."""

import os
import platform
import re
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

from tabulate import tabulate

from nsplightning import DNSP, EventSequence
from nsplightning.datamodules import EarthquakeDataModule
from nsplightning.numerics.parallel import thread_count

ROOT = Path(__file__).parent.parent
DOCS, MODELS = ROOT / "docs", ROOT / "benchmarks" / "models"
NSP = [sys.executable, "-m", "nsplightning"]


class Figure(NamedTuple):
    """A row of the table. `work` names it, so it holds nothing that a run finds. A target is only printed."""

    work: str
    measured: str
    target: str = ""
    met: bool = True
    is_comparison: bool = False  # with another commit, which the docs do not hold


class Cost(NamedTuple):
    seconds: float
    gigabytes: float  # the peak resident memory
    cpu_seconds: float


def fitted_model(name: str) -> DNSP:
    """A rounded fit to real data, kept so that benchmarks need no training."""
    return DNSP.load(MODELS / f"{name}.json")


def data_path(root: str | None, name: str) -> str | None:
    """A data set's folder under DATA. Without DATA, it is downloaded."""
    return root and str(Path(root).absolute() / name)


@cache
def median_week(data: str | None) -> EventSequence:
    """Of the earthquakes' validation weeks, by its number of events."""
    weeks = EarthquakeDataModule(data_path(data, "earthquake")).splits.val
    return sorted(weeks, key=len)[len(weeks) // 2]


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The median time, after one run that loads the compiled code."""
    work()
    return sorted(once(work) for _ in range(repeats))[repeats // 2]


def once(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def cpu_seconds(work: Callable[[], object]) -> float:
    """Of all threads. Unlike the clock, it hardly depends on what else the machine is doing."""
    began = time.process_time()
    work()
    return time.process_time() - began


def peak_bytes(work: Callable[[], object]) -> int:
    """The most that Python and NumPy held at once. Compiled code allocates nothing of its own."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def command(*arguments: object, folder: Path | None = None) -> tuple[float, float]:
    """Run nsp. Return its seconds, and its peak resident memory in GB."""
    return cost_of(*arguments, folder=folder)[:2]


def cost_of(*arguments: object, folder: Path | None = None) -> Cost:
    """Run nsp, from the code in `folder` if there is one."""
    began = time.perf_counter()
    process = subprocess.Popen([*NSP, *map(str, arguments)], stdout=subprocess.DEVNULL, cwd=folder)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"nsp {' '.join(map(str, arguments))} failed.")
    gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Cost(time.perf_counter() - began, gigabytes, usage.ru_utime + usage.ru_stime)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = found[1] if found else platform.machine()
    return f"{thread_count()} cores of {processor}, Python {platform.python_version()}"


def fill_in(page: Path, name: str, text: str) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- end -->`."""
    before, marker, rest = page.read_text().partition(f"<!-- {name} -->")
    if not marker:
        raise SystemExit(f"{page} has no place for {name!r}.")
    page.write_text(f"{before}{marker}\n{text}\n{rest[rest.index('<!-- end -->') :]}")


def merge_into(page: Path, figure: Figure) -> None:
    """Put a figure into the page's table, in the place of the row of its name, or else last."""
    table = page.read_text().partition("<!-- figures -->")[2].partition("<!-- end -->")[0]
    cells = [line.split("|")[1:3] for line in table.splitlines() if line.startswith("| ")][1:]
    rows = {work.strip(): measured.strip() for work, measured in cells} | {figure.work: figure.measured}
    table = tabulate(rows.items(), ["Work", "Measured"], "github", disable_numparse=True)
    fill_in(page, "figures", f"{table}\n\nMeasured on {hardware()}.")
