"""The paper's experiments without what this project adds to the paper's model."""

from functools import partial

from benchmarks.study.cells import cell, difference, table
from benchmarks.study.jobs import Job, Outcome, Section, Study, Worth
from benchmarks.study.paper import SECONDS, setting_of
from benchmarks.study.runs import keep, train

ONE_TOP, NO_GAMMA, NO_BACKGROUND = "--model.tops=1", "--model.gamma=false", "--model.background=false"
ABLATIONS = {
    "without_second_top": ("earthquake_2hidden", "the second top node", [ONE_TOP]),
    "without_all": (
        "earthquake_2hidden",
        "that, the Gamma law and the background",
        [ONE_TOP, NO_GAMMA, NO_BACKGROUND],
    ),
    "without_gamma": ("homicide_1hidden", "the Gamma law", [NO_GAMMA]),
    "without_background": ("homicide_1hidden", "the background", [NO_BACKGROUND]),
}


def _work(name: str, study: Study, outcome: Outcome) -> None:
    experiment, _, options = ABLATIONS[name]
    keep(
        outcome,
        "filter",
        train(study, setting_of(experiment)._replace(options=options), outcome.folder).predict(),
    )


def ablations(study: Study) -> str:
    def change(name: str, experiment: str) -> object:
        return difference(study.predictions(name), study.predictions(f"{experiment}_0"))

    rows = [[run, what, cell(change, name, run)] for name, (run, what, _) in ABLATIONS.items()]
    return table(["Experiment", "Without", "Change in log-likelihood"], rows)


SECTION = Section(
    "ablations",
    [
        Job(name, Worth.SUPPORT, SECONDS[experiment], partial(_work, name), needs=(f"{experiment}_0",))
        for name, (experiment, _, _) in ABLATIONS.items()
    ],
    [ablations],
)
