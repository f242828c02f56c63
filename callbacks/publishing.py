"""Between Lightning and the analyses: what they are given, and where their results go."""

import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

from nsplightning.analyses.run import Training
from nsplightning.analyses.section import Result
from nsplightning.callbacks.dashboard import dashboards
from nsplightning.errors import FitWarning, InputError
from nsplightning.files import write_json
from nsplightning.reporting.stored import FORMAT_VERSION, strict_json
from nsplightning.training.batches import splits_of


def training_of(trainer: Trainer, module: Any) -> Training:
    """The training under test, whose data must have an event to predict."""
    splits, folder = splits_of(trainer), Path(trainer.default_root_dir)
    if not splits.spatial and not any(len(sequence) > 1 for sequence in splits.test):
        raise InputError(
            "No test sequence has two events, so there is nothing to predict. Use longer windows."
        )
    model, at_bounds = module.to_model(), module.process.at_bounds()
    return Training(folder, splits, model, module.seed, module.choice, module.unsp, at_bounds)


def publish(trainer: Trainer, name: str, result: Result) -> None:
    """Write NAME.json and the result's files, log them to W&B under that name, and tell the user."""
    folder = Path(trainer.default_root_dir)
    content = strict_json({"format_version": FORMAT_VERSION, **result.facts, "warnings": result.warnings})
    result.write_files(folder)
    write_json(folder / f"{name}.json", content)
    for dashboard in dashboards(trainer):
        dashboard.log_result(name, result, folder)
    if result.lines:
        print(*result.lines, "", sep="\n", flush=True)
    for warning in result.warnings:
        warnings.warn(warning, FitWarning, stacklevel=1)
