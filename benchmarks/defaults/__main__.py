"""Run or resume the checks of the default settings, and rebuild the tables of docs/defaults.md."""

import argparse
import warnings
from pathlib import Path

from tabulate import tabulate

from benchmarks.defaults import aftershocks, real, simulated
from benchmarks.measure import DOCS, fill_in

TABLES = {
    table.__name__: table
    for table in (
        real.likelihoods,
        real.costs,
        real.tickets,
        aftershocks.ridgecrest,
        aftershocks.california,
        simulated.claims,
    )
}

parser = argparse.ArgumentParser("make defaults", description=__doc__)
parser.add_argument(
    "--data", type=Path, required=True, help="the folder of data sets that docs/defaults.md names"
)
parser.add_argument("--run_dir", type=Path, default=Path("runs/defaults"), help="default: runs/defaults")
parser.add_argument("--only", nargs="+", choices=list(TABLES), default=list(TABLES))
arguments = parser.parse_args()
warnings.simplefilter("ignore")

for name in arguments.only:
    text = tabulate(
        TABLES[name](arguments.data.absolute(), arguments.run_dir), "keys", "github", disable_numparse=True
    )
    print(text, flush=True)
    fill_in(DOCS / "defaults.md", name, text)
