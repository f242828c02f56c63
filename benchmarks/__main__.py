"""Measure speed and memory. Run nothing else meanwhile."""

import argparse
import logging
import warnings

from tabulate import tabulate

from benchmarks import growth, jobs, speed
from benchmarks.measure import DOCS, fill_in, hardware

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *(speed.synthetic, speed.mixing, speed.filtering),
        *(jobs.commands, jobs.earthquakes, jobs.retweets),
        *(growth.growth, growth.cascade, growth.stream),
    )
}


def _table(rows: list[list[str]]) -> str:
    return f"{tabulate(rows, ['Work', 'Measured', 'Target', 'Met'], 'github')}\n\nMeasured on {hardware()}."


parser = argparse.ArgumentParser("make bench", description=__doc__)
parser.add_argument("--only", nargs="+", choices=list(BENCHMARKS), default=list(BENCHMARKS))
parser.add_argument("--data", help="a folder with the folders earthquake and retweet; by default, download")
parser.add_argument("--write", action="store_true", help="update these rows in docs/performance.md")
arguments = parser.parse_args()
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
warnings.simplefilter("ignore")

page, rows = DOCS / "performance.md", []
for name in arguments.only:
    for figure in BENCHMARKS[name](arguments.data):
        print(f"{figure.work}: {figure.measured}", flush=True)
        rows.append([*figure[:3], "yes" if figure.met else "**no**"])
method = page.read_text().partition("## Method")[2].partition("## ")[0]
print(f"\n{_table(rows)}{method}")
if arguments.write:
    stored = [line.split("|")[1:-1] for line in page.read_text().splitlines() if line.startswith("| ")][1:]
    merged = {row[0].strip(): [cell.strip() for cell in row] for row in [*stored, *rows]}
    fill_in(page, "figures", _table(list(merged.values())))
