"""Run what is left of the study, then rebuild the tables and figures of docs/results.md."""

import argparse
from pathlib import Path

import pandas as pd

from benchmarks.measure import DOCS, fill_in, hardware
from benchmarks.study.plan import EXPERIMENTS, all_runs, carry_out
from benchmarks.study.posteriors import compare_posteriors
from benchmarks.study.speeds import time_side_by_side
from benchmarks.study.tables import TABLES
from nsplightning import DNSP
from nsplightning.reporting.curves import plot_curves
from nsplightning.reporting.style import save_figure

parser = argparse.ArgumentParser("make reproduce", description=__doc__)
parser.add_argument(
    "--data", help="a folder with the folders earthquake, retweet and homicide; by default, download"
)
parser.add_argument("--run_dir", type=Path, default=Path("runs/study"), help="default: runs/study")
arguments = parser.parse_args()

for run in all_runs():
    carry_out(run, arguments.run_dir, arguments.data)
time_side_by_side(arguments.run_dir, arguments.data)
page = DOCS / "results.md"
figure, counts = compare_posteriors()
save_figure(figure, DOCS / "figures" / "posteriors.png")
fill_in(page, "posteriors", counts)
fill_in(page, "hardware", f"Measured on {hardware()}.")
for table in TABLES:
    fill_in(page, table.__name__, table(arguments.run_dir))
for name in EXPERIMENTS:
    curves, model = (
        pd.read_csv(arguments.run_dir / name / "curves.csv"),
        arguments.run_dir / name / "model.json",
    )
    save_figure(plot_curves(curves, DNSP.load(model).time_unit), DOCS / "figures" / f"{name}.png")
print(f"Rebuilt {page}. Its prose is not generated: check it against the new tables.")
