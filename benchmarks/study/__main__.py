"""Run what is left of the study, each job on one core, then rebuild its tables."""

import argparse
import logging
import math
import os
import subprocess
import sys
import warnings
from pathlib import Path

# Before NumPy and torch load: idle threads that spin would count in the CPU times.
os.environ |= {f"{library}_NUM_THREADS": "1" for library in ("NUMBA", "OMP", "MKL", "OPENBLAS")}

from benchmarks.measure import DOCS
from benchmarks.study.jobs import Study, select
from benchmarks.study.pages import write_pages
from benchmarks.study.sections import SECTIONS

parser = argparse.ArgumentParser(
    "make reproduce", description=__doc__, epilog="Other options go to each nsp fit.", allow_abbrev=False
)
parser.add_argument(
    "--data", type=Path, help="the folder that docs/tables.md describes; else the paper's data is downloaded"
)
parser.add_argument("--run_dir", type=Path, default=Path("runs/study"), help="default: runs/study")
parser.add_argument(
    "--only", nargs="+", default=[], metavar="NAME", help="sections or jobs, with * for any text"
)
parser.add_argument(
    "--minutes",
    type=float,
    default=math.inf,
    help="start no job that would take the folder's CPU time past this",
)
parser.add_argument(
    "--list", action="store_true", help="show the jobs in order, with their CPU seconds, and stop"
)
parser.add_argument("--processes", type=int, default=1, help="how many jobs run at a time; default: 1")
parser.add_argument(
    "--tables", action="store_true", help="run no job, and rebuild the tables from those done"
)
parser.add_argument("--no_tables", action="store_true", help="run the jobs, and leave the pages alone")
parser.add_argument("--docs", type=Path, default=DOCS, help="a copy of docs/ to write the tables in")
arguments, options = parser.parse_known_args()
if stray := [option for option in options if "." not in option.partition("=")[0] or "=" not in option]:
    parser.error(f"{stray[0]} is no option of the study. Write those of nsp fit as --group.key=value.")

jobs = select(SECTIONS, arguments.only)
if arguments.list:
    total = 0.0
    for job in jobs:
        total += job.seconds
        print(f"{job.name:28}{job.worth.name.lower():12}{job.seconds:5.0f} s{total / 60:7.1f} min so far")
    raise SystemExit

warnings.simplefilter("ignore")  # Those of predictions are kept with their scores.
logging.disable(logging.INFO)
study = Study(arguments.run_dir, arguments.docs, arguments.data and arguments.data.resolve(), options)
failed = []
if not arguments.tables:
    worker = [sys.executable, "-m", "benchmarks.study", *sys.argv[1:], "--processes=1", "--no_tables"]
    workers = [subprocess.Popen(worker) for _ in range(arguments.processes - 1)]
    failed = study.carry_out(jobs, 60 * arguments.minutes)
    failed += ["the work of another process" for process in workers if process.wait()]
if not arguments.no_tables:
    with study.holding("pages", wait=True):
        failed += write_pages(study, SECTIONS)
    print(f"Rebuilt the tables in {arguments.docs}. The prose is not generated: check it against them.")
if failed:
    raise SystemExit(f"These failed: {', '.join(failed)}. Run the study again to retry them.")
