"""Measure speed and memory. Run nothing else meanwhile."""

import argparse
import logging
import warnings

from tabulate import tabulate

from benchmarks import first_release, growth, jobs, mixing, prediction, scale, speed
from benchmarks.measure import DOCS, merge_into

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *(speed.synthetic, speed.mixing, first_release.effective_samples),
        *(mixing.large_families, mixing.agreement, speed.filtering, prediction.adf_against_particles),
        *(prediction.usap_against_mcmc, prediction.whole_cascade, first_release.first_run),
        *(jobs.commands, first_release.earthquakes, jobs.retweets),
        *(growth.growth, growth.parts, growth.space, growth.stream),
        *(scale.stackoverflow, scale.types, scale.sequences, scale.million),
        prediction.against_networks,  # last, since it needs the extra `neural`
    )
}

parser = argparse.ArgumentParser("make bench", description=__doc__)
parser.add_argument("--only", nargs="+", choices=list(BENCHMARKS), default=list(BENCHMARKS))
parser.add_argument("--data", help="a folder with earthquake, retweet and formats/stackoverflow")
parser.add_argument("--write", action="store_true", help="update these rows in docs/performance.md")
arguments = parser.parse_args()
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
warnings.simplefilter("ignore")

page, rows = DOCS / "performance.md", []
for name in arguments.only:
    for figure in BENCHMARKS[name](arguments.data):
        print(f"{figure.work}: {figure.measured}", flush=True)
        rows.append([*figure[:3], "" if not figure.target else "yes" if figure.met else "**no**"])
        if arguments.write:  # at once, so that a later failure loses nothing
            merge_into(page, figure)
method = page.read_text().partition("## Method")[2].partition("## ")[0]
print(f"\n{tabulate(rows, ['Work', 'Measured', 'Target', 'Met'], 'github')}{method}")
