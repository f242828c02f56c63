"""Measure speed and memory. Run nothing else meanwhile."""

import argparse
import logging
import warnings
from collections.abc import Callable, Iterator
from functools import partial

from tabulate import tabulate

from benchmarks import earlier, growth, jobs, mixing, prediction, routine, scale, speed
from benchmarks.measure import DOCS, Figure, merge_into

BENCHMARKS: dict[str, Callable[[str | None], Iterator[Figure]]] = {
    benchmark.__name__: benchmark
    for benchmark in (
        *(speed.synthetic, speed.mixing),
        *(mixing.large_families, mixing.agreement, speed.filtering, prediction.adf_against_particles),
        prediction.adf_in_space,
        *(prediction.usap_against_mcmc, prediction.whole_cascade, routine.beside_a_routine),
        *(jobs.commands, jobs.automatic, jobs.earthquakes, jobs.retweets),
        *(
            growth.growth,
            growth.parts,
            growth.routine,
            growth.kinds,
            growth.episodes,
            growth.space,
            growth.stream,
        ),
        *(scale.stackoverflow, scale.types, scale.sequences, scale.million),
        prediction.against_networks,  # last, since it needs the extra `neural`
    )
}

parser = argparse.ArgumentParser("make bench", description=__doc__)
parser.add_argument("--only", nargs="+", metavar="GROUP", help=f"of: {', '.join(BENCHMARKS)}")
parser.add_argument("--data", help="a folder with the data sets that docs/performance.md lists")
parser.add_argument("--write", action="store_true", help="update these rows in docs/performance.md")
parser.add_argument("--against", metavar="COMMIT", help="compare with an earlier commit instead")
arguments = parser.parse_args()
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
warnings.simplefilter("ignore")

groups = BENCHMARKS
if arguments.against:
    groups = {group.__name__: partial(group, arguments.against) for group in earlier.COMPARISONS}
if unknown := set(arguments.only or ()) - set(groups):
    parser.error(f"There is no group {min(unknown)!r}. Choose from: {', '.join(groups)}.")

page, rows = DOCS / "performance.md", []
for name in arguments.only or groups:
    for figure in groups[name](arguments.data):
        print(f"{figure.work}: {figure.measured}", flush=True)
        rows.append([*figure[:3], "" if not figure.target else "yes" if figure.met else "**no**"])
        if arguments.write and not figure.is_comparison:  # at once, so that a later failure loses nothing
            merge_into(page, figure)
method = page.read_text().partition("## Method")[2].partition("## ")[0]
print(f"\n{tabulate(rows, ['Work', 'Measured', 'Target', 'Met'], 'github')}{method}")
