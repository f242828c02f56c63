"""Measure speed and memory. Run nothing else meanwhile."""

import argparse
import logging
import warnings

from tabulate import tabulate

from benchmarks import earlier, growth, jobs, mixing, prediction, scale, speed
from benchmarks.measure import DOCS, merge_into

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *(speed.synthetic, speed.mixing),
        *(mixing.large_families, mixing.agreement, speed.filtering, prediction.adf_against_particles),
        prediction.adf_in_space,
        *(prediction.usap_against_mcmc, prediction.whole_cascade),
        *(jobs.commands, jobs.earthquakes, jobs.retweets),
        *(growth.growth, growth.parts, growth.space, growth.stream),
        *(scale.stackoverflow, scale.types, scale.sequences, scale.million),
        prediction.against_networks,  # last, since it needs the extra `neural`
    )
}

parser = argparse.ArgumentParser("make bench", description=__doc__)
parser.add_argument("--only", nargs="+", choices=list(BENCHMARKS), default=list(BENCHMARKS))
parser.add_argument("--data", help="a folder with earthquake, retweet and formats/stackoverflow")
parser.add_argument("--write", action="store_true", help="update these rows in docs/performance.md")
parser.add_argument("--against", metavar="COMMIT", help="print only comparisons with an earlier commit")
arguments = parser.parse_args()
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
warnings.simplefilter("ignore")

if arguments.against:
    for comparison in earlier.COMPARISONS:
        for figure in comparison(arguments.against, arguments.data):
            print(f"{figure.work}: {figure.measured}", flush=True)
    raise SystemExit

page, rows = DOCS / "performance.md", []
for name in arguments.only:
    for figure in BENCHMARKS[name](arguments.data):
        print(f"{figure.work}: {figure.measured}", flush=True)
        rows.append([*figure[:3], "" if not figure.target else "yes" if figure.met else "**no**"])
        if arguments.write:  # at once, so that a later failure loses nothing
            merge_into(page, figure)
method = page.read_text().partition("## Method")[2].partition("## ")[0]
print(f"\n{tabulate(rows, ['Work', 'Measured', 'Target', 'Met'], 'github')}{method}")
