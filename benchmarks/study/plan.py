"""The study's runs. Each has a folder of its own name, so an interrupted study goes on where it was."""

import re
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import command, data_path
from nsplightning.baselines import CLASSICAL_BASELINES, NEURAL_BASELINES

DATA_SETS = ("synthetic", "earthquake", "retweet", "homicide")
EXPERIMENTS = [f"{data}_{layers}hidden" for data in DATA_SETS for layers in (1, 2)]

# What each extension is switched off by.
WITHOUT = {
    "second top node": ["--model.tops=1"],
    "Gamma law": ["--model.gamma=false"],
    "background": ["--model.background=false"],
    "scan schedule": ["--model.sampling.schedule=paper"],
    "USAP's gap features": ["--model.attention.gap_features=false"],
    "training on prefixes": ["--model.learning.prefixes=0"],
    "exact next-event law": ["--model.prediction.procedure=paper"],
    "conditioning on the window": ["--model.prediction.within_window=false"],
}
ABLATED = {
    "earthquake_2hidden": list(WITHOUT)[:1],
    "homicide_1hidden": list(WITHOUT)[1:3],
    "synthetic_1hidden": list(WITHOUT)[3:],
}


class Run(NamedTuple):
    name: str
    experiment: str
    options: list[str]


def budget_of(experiment: str) -> int:
    """Seconds for each curve. On earthquakes, USAP would get a single point in the usual 10."""
    return 40 if experiment.startswith("earthquake") else 10


def ablations(experiment: str) -> dict[str, Run]:
    """A run without each extension, and one without any: the paper's settings."""
    changes = {extension: WITHOUT[extension] for extension in ABLATED[experiment]}
    changes["all extensions"] = [option for options in WITHOUT.values() for option in options]
    return {
        label: Run(f"{experiment}_without_{re.sub('[^a-z]+', '_', label.lower())}", experiment, options)
        for label, options in changes.items()
    }


def all_runs() -> list[Run]:
    baselines = f"--curves.baselines=[{','.join(CLASSICAL_BASELINES + NEURAL_BASELINES)}]"
    runs = [Run(name, name, [baselines]) for name in EXPERIMENTS]
    return runs + [run for experiment in ABLATED for run in ablations(experiment).values()]


def carry_out(run: Run, root: Path, data: str | None) -> None:
    """Train and test, unless the run's report, which is written last, is there already."""
    if (root / run.name / "report.html").is_file():
        return
    data_set = run.experiment.split("_")[0]
    path = [f"--data.path={data_path(data, data_set)}"] if data and data_set != "synthetic" else []
    print(f"Running {run.name}", flush=True)
    took, memory = command(
        "train",
        "--config",
        run.experiment,
        "--run_dir",
        root / run.name,
        "--wandb.group=study",
        *path,
        f"--curves.budget={budget_of(run.experiment)}",
        *run.options,
    )
    print(f"{run.name} took {took / 60:.1f} minutes and {memory:.2f} GB", flush=True)
