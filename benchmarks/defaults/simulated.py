"""Whether hidden causes are claimed where there are none, and found where there are some."""

from pathlib import Path

import numpy as np

from benchmarks.defaults.runs import Rows
from nsplightning import DNSP, Cycle, Edge, fit

SEEDS, LENGTH = range(10), 2500.0
WORKDAY = np.where((np.arange(24) >= 9) & (np.arange(24) < 17), 2.5, 0.2).tolist()
MODELS = {
    "Poisson": DNSP("a", {}, [], {"a": 1.0}),
    "A working day, in plain numbers": DNSP("a", {}, [], terms=[Cycle("a", 24, WORKDAY)]),
    "Hawkes, each event triggering 0.6": DNSP("a", {}, [Edge("a", "a", 0.6, 1, 0.3)], {"a": 0.4}),
    "Neyman-Scott, clusters of 3": DNSP("a", {"top": 0.25}, [Edge("top", "a", 3, 1, 0.3)], {"a": 0.25}),
}


def claims(data: Path, root: Path) -> Rows:
    rows = []
    for name, true in MODELS.items():
        claimed = sum(bool(fit(true.simulate(LENGTH, seed=seed), steps=0).hidden) for seed in SEEDS)
        truth = "some" if true.hidden else "none"
        rows.append({"Log": name, "Hidden causes": truth, "Claimed in": f"{claimed} of {len(SEEDS)} seeds"})
    return rows
