"""Whether hidden causes are found where there are some, and claimed where there are none."""

import numpy as np
import pandas as pd

from benchmarks.study.cells import table
from benchmarks.study.jobs import Job, Outcome, Section, Study, Worth, repeated
from benchmarks.study.runs import forecast_count, nsp
from nsplightning import DNSP, Cycle, Edge, fit

LOGS, LENGTH = 10, 2500.0
WORKDAY = np.where((np.arange(24) >= 9) & (np.arange(24) < 17), 2.5, 0.2).tolist()
MODELS = {
    "poisson": ("Poisson", DNSP("a", {}, [], {"a": 1.0})),
    "workday": ("A working day, in plain numbers", DNSP("a", {}, [], terms=[Cycle("a", 24, WORKDAY)])),
    "hawkes": ("Hawkes, each event triggering 0.6", DNSP("a", {}, [Edge("a", "a", 0.6, 1, 0.3)], {"a": 0.4})),
    "clusters": (
        "Neyman-Scott, clusters of 3",
        DNSP("a", {"top": 0.25}, [Edge("top", "a", 3, 1, 0.3)], {"a": 0.25}),
    ),
}
# The start, the horizon, and the true mean count without incidents.
FORECASTS = {
    "48 hours from Friday 18:00": ("2025-12-26T18:00", "48h", 1.4),
    "8 hours from Monday 08:30": ("2025-12-29T08:30", "8h", 22.5),
}


def _find_incidents(study: Study, outcome: Outcome) -> None:
    run, file = study.folder("tickets_0"), study.path("tickets/tickets.csv")
    nsp("explain", run, file, "--output", outcome.folder)
    events, clusters = (pd.read_csv(outcome.folder / f"{name}.csv") for name in ("assignments", "clusters"))
    events = events.merge(pd.read_csv(study.path("tickets/incidents.csv")), on="row", how="left")
    chances, found = clusters.set_index("cluster")["cause_probability"], []
    for incident, own in events.groupby("incident"):
        cluster = own["cluster"].mode()[0]
        truth, ours = events["incident"] == incident, events["cluster"] == cluster
        found.append((cluster, (truth & ours).sum() / (truth | ours).sum(), chances.get(cluster, 0)))
    outcome.scores |= {
        "clusters": len(clusters),
        "incidents": found,
        "ordinary": (events["cluster"][events["incident"].isna()] >= 0).mean(),
        "forecasts": {label: forecast_count(run, file, *when[:2]) for label, when in FORECASTS.items()},
    }


def tickets(study: Study) -> str:
    scores = study.scores("incidents")
    ranks, overlaps, chances = zip(*scores["incidents"], strict=True)
    rows = [
        ["Clusters found", scores["clusters"], f"{len(ranks)} incidents"],
        ["Ranks of the incidents' clusters, from 1", ", ".join(str(rank + 1) for rank in sorted(ranks)), ""],
        ["Their overlap (Jaccard)", f"{min(overlaps):.2f} to {max(overlaps):.2f}", "1"],
        ["Their least `cause_probability`", f"{min(chances):.2f}", "1"],
        ["Ordinary tickets in a cluster", f"{scores['ordinary']:.1%}", "0"],
    ]
    for label, (mean, low, high) in scores["forecasts"].items():
        rows.append(
            [label, f"{mean:.1f} [{low:.0f}, {high:.0f}]", f"{FORECASTS[label][2]}, without incidents"]
        )
    return table(["Result", "Model", "Truth"], rows)


def _claim(seed: int, study: Study, outcome: Outcome) -> None:
    for name, (_, true) in MODELS.items():
        outcome.scores[name] = bool(fit(true.simulate(LENGTH, seed=seed), steps=0).hidden)


def false_claims(study: Study) -> str:
    seeds = study.repeats("claims")
    rows = [
        [
            label,
            "some" if true.hidden else "none",
            f"{sum(seed[name] for seed in seeds)} of {len(seeds)} seeds",
        ]
        for name, (label, true) in MODELS.items()
    ]
    return table(["Log", "Hidden causes", "Claimed in"], rows)


SECTION = Section(
    "causes",
    [
        Job("incidents", Worth.SUPPORT, 20, _find_incidents, needs=("tickets_0",)),
        *repeated("claims", LOGS, 40, _claim),
    ],
    [tickets, false_claims],
)
