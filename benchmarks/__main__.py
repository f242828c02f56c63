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

parser = argparse.ArgumentParser("make bench", description=__doc__)
parser.add_argument("--only", nargs="+", choices=list(BENCHMARKS), default=list(BENCHMARKS))
parser.add_argument("--data", help="a folder with the folders earthquake and retweet; by default, download")
parser.add_argument("--write", action="store_true", help="put the table into docs/performance.md")
arguments = parser.parse_args()
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
warnings.simplefilter("ignore")

found: dict[str, list[list[str]]] = {name: [] for name in BENCHMARKS}
for name in arguments.only:
    for figure in BENCHMARKS[name](arguments.data):
        print(f"{figure.work}: {figure.measured}", flush=True)
        found[name].append([*figure[:3], "yes" if figure.met else "**no**"])
rows = [row for own in found.values() for row in own]
table = f"{tabulate(rows, ['Work', 'Measured', 'Target', 'Met'], 'github')}\n\nMeasured on {hardware()}."
print(f"\n{table}\n\n{(DOCS / 'performance.md').read_text().partition('## Method')[2].partition('## ')[0]}")
if arguments.write:
    fill_in(DOCS / "performance.md", "figures", table)
