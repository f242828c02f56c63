"""What the automatic runs found in files of spikes, beside what is known of each."""

from collections import Counter

import pandas as pd

from benchmarks.study.automatic import RUNS
from benchmarks.study.cells import difference, row, table
from benchmarks.study.convolutive_nmf import Found
from benchmarks.study.jobs import Job, Outcome, Section, Study, Worth
from benchmarks.study.kinds import found_by, recovery, recovery_by_nmf
from benchmarks.study.runs import keep, train
from nsplightning import DNSP
from nsplightning.datamodules.readers import read_events
from nsplightning.reporting.words import counted, listed

JITTER_SECONDS = 0.02  # of the simulated files' members


def _model(study: Study, name: str) -> DNSP:
    return DNSP.load(study.folder(f"{name}_0") / "model.json")


def _against_the_truth(study: Study, outcome: Outcome) -> None:
    templates, causes = (
        pd.read_csv(study.path(f"spikes/three_kinds_{end}.csv")) for end in ("templates", "causes")
    )
    truth = [
        Found(members.set_index("type")["delay"].to_dict(), causes["time"][causes["kind"] == kind].to_numpy())
        for kind, members in templates.groupby("kind")
    ]
    (log,) = read_events(study.path("spikes/three_kinds.csv")).sequences
    outcome.scores["model"] = recovery(found_by(_model(study, "three_kinds"), log), truth, JITTER_SECONDS)
    outcome.scores["nmf"] = recovery_by_nmf(log, truth, JITTER_SECONDS, seed=0)


def _with_one_layer(study: Study, outcome: Outcome) -> None:
    setting = RUNS["songs"].setting._replace(options=["--model.hidden_layers=1"])
    keep(outcome, "filter", train(study, setting, outcome.folder).predict())


def _structure(model: DNSP) -> str:
    pairs = {(edge.parent, edge.child) for edge in model.hidden_edges if edge.child in model.observed}
    members = Counter(parent for parent, _ in pairs)
    if not members:
        return "No hidden cause"
    sizes = listed([str(size) for _, size in members.most_common()])
    layers = "two layers" if len(members) < len(model.hidden) else "one layer"
    return f"{counted(len(members), 'kind')}, of {sizes} members, in {layers}"


def spikes(study: Study) -> str:
    def compared(name: str) -> str:
        if name == "songbird":
            return "PP-Seq finds 2 kinds."
        if name == "songs":
            gain = difference(study.predictions("songs_0"), study.predictions("songs_one_layer"))
            return f"Its log-likelihood less that of one layer is {gain}."
        (members, _, causes, _), nmf = (
            study.scores("three_kinds_truth")[method] for method in ("model", "nmf")
        )
        return (
            f"The members' Jaccard index is {members:.2f}, and {causes:.0%} of the causes are found. "
            f"NMF has {nmf[0]:.2f} and {nmf[2]:.0%}."
        )

    def cells(name: str) -> list[str]:
        return [_structure(_model(study, name)), compared(name)]

    rows = [row(RUNS[name].label, 2, cells, name) for name in ("songbird", "three_kinds", "songs")]
    return table(["Log", "Found", "Compared"], rows)


SECTION = Section(
    "spikes",
    [
        Job("three_kinds_truth", Worth.SUPPORT, 10, _against_the_truth, needs=("three_kinds_0",)),
        Job("songs_one_layer", Worth.SUPPORT, 60, _with_one_layer),
    ],
    [spikes],
)
