"""Lightning's Trainer for a run. A flag that cannot work here is refused in one line."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from nsplightning.errors import InputError

LIMITS = {
    "fit": "limit_val_batches",
    "validate": "limit_val_batches",
    "test": "limit_test_batches",
    "predict": "limit_predict_batches",
}
KEEPS_CHECKPOINTS = "a run is tested and resumed from its checkpoints"
KEEP_NOTHING = "To try settings and keep nothing, pass --trainer.fast_dev_run=true"


class RunTrainer(Trainer):
    """Lightning's Trainer."""

    folder = Path()  # It is set later, so that a refusal leaves no folder behind.

    def __init__(self, *, limit_train_batches: int | float | None = None, **options: Any) -> None:
        """Lightning's Trainer.

        Args:
            limit_train_batches: An epoch's steps to take, as a count or as a share.
        """
        # Lightning's annotation can put float first. The parser would then read 1 as 1.0, which is all.
        super().__init__(limit_train_batches=limit_train_batches, **options)

    @property
    def default_root_dir(self) -> str:
        return str(self.folder)


def build_trainer(options: dict[str, Any], stages: Collection[str], epoch_steps: int) -> RunTrainer:
    """A trainer from Lightning's options, if they suit the stages that it is to run."""
    _check_options(options)
    options = options | {"accelerator": _accelerator(options["accelerator"])}
    try:
        trainer = RunTrainer(**options)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise InputError(f"Lightning refuses the --trainer options: {' '.join(str(error).split())}") from None
    for stage in stages:
        _check_limit(trainer, stage, optional="fit" in stages)
    if "fit" in stages:
        _check_schedule(trainer, epoch_steps)
    return trainer


def _refusal(flag: str, value: object, cause: str, way_out: str) -> InputError:
    shown = str(value).lower() if isinstance(value, bool) else value
    return InputError(f"--trainer.{flag}={shown} cannot work: {cause}. {way_out}.")


def _accelerator(wanted: Any) -> Any:
    """Lightning's own choice for "auto" and "gpu" may be Apple's MPS."""
    cuda, way_out = CUDAAccelerator.is_available(), "Pass --trainer.accelerator=cpu"
    if wanted == "auto":
        return "cuda" if cuda else "cpu"
    apple = wanted == "mps" or isinstance(wanted, MPSAccelerator)
    if apple or (wanted == "gpu" and MPSAccelerator.is_available()):
        raise _refusal("accelerator", "mps" if apple else wanted, "Apple's MPS has no float64", way_out)
    if wanted in ("gpu", "cuda") and not cuda:
        raise _refusal("accelerator", wanted, "torch finds no CUDA GPU", way_out)
    return wanted


def _check_options(options: dict[str, Any]) -> None:
    if options["barebones"]:
        raise _refusal("barebones", True, KEEPS_CHECKPOINTS, KEEP_NOTHING)
    if options["enable_checkpointing"] is False:
        raise _refusal("enable_checkpointing", False, KEEPS_CHECKPOINTS, KEEP_NOTHING)
    if options["overfit_batches"]:
        cause, way_out = "each step draws a new batch", "Pass 0, and train on fewer events"
        raise _refusal("overfit_batches", options["overfit_batches"], cause, way_out)
    precision, strategy = options["precision"], options["strategy"]
    if precision in ("16-true", "bf16-true", "transformer-engine", "transformer-engine-float16"):
        raise _refusal("precision", precision, "the model's parameters need float64", "Leave it out")
    if isinstance(strategy, str) and strategy.startswith(("fsdp", "deepspeed")):
        cause = "each rank's samplers need the whole model"
        raise _refusal("strategy", strategy, cause, "Pass --trainer.strategy=ddp")


def _check_limit(trainer: Trainer, stage: str, optional: bool) -> None:
    flag = LIMITS[stage]
    limit = getattr(trainer, flag)
    if 0 < limit < 1:
        way_out = "Pass 1, or 0 to skip it" if optional else "Pass 1"
        raise _refusal(flag, limit, "the whole split is one batch", way_out)
    if limit == 0 and not optional:
        raise _refusal(flag, limit, f"it leaves nothing to {stage}", f"Pass --trainer.{flag}=1")


def _check_schedule(trainer: Trainer, epoch_steps: int) -> None:
    for flag in ("max_epochs", "max_steps"):
        if getattr(trainer, flag) == 0:
            raise _refusal(flag, 0, "it leaves nothing to train", "Pass at least 1")
    if any(isinstance(c, Timer) and c.time_remaining() == 0 for c in trainer.callbacks):  # type: ignore[attr-defined]
        raise _refusal("max_time", 0, "it leaves nothing to train", "Pass a longer time, as DD:HH:MM:SS")
    for flag in ("accumulate_grad_batches", "check_val_every_n_epoch"):
        if (value := getattr(trainer, flag)) is not None and value < 1:
            raise _refusal(flag, value, "it is a count", "Pass at least 1")
    limit = trainer.limit_train_batches
    steps = min(limit, epoch_steps) if isinstance(limit, int) else int(limit * epoch_steps)
    if not steps:
        cause = f"it leaves none of an epoch's {epoch_steps} steps"
        raise _refusal("limit_train_batches", limit, cause, "Pass more")
    interval = getattr(trainer, "val_check_interval", None)  # absent if it is a span of time
    by_epoch = trainer.check_val_every_n_epoch is not None and trainer.limit_val_batches
    if isinstance(interval, int) and (interval < 1 or (by_epoch and interval > steps)):
        way_out = f"Pass 1 to {steps}, or more with --trainer.check_val_every_n_epoch=null"
        raise _refusal("val_check_interval", interval, f"an epoch has {steps} steps", way_out)
