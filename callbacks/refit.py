"""Fitting a chosen model's routine and triggering again, to all of the data."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from nsplightning.datamodules.exposure import without_silences
from nsplightning.datamodules.trained import REFITTED
from nsplightning.model import DNSP
from nsplightning.training.batches import splits_of
from nsplightning.training.learner import one_torch_thread
from nsplightning.training.selection.choice import refit


class Refit(Callback):
    """Writes refitted.json after a search. A forecast needs the latest events, which a test holds out."""

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        best = Path(trainer.default_root_dir) / "model.json"
        if trainer.is_global_zero and pl_module.choice and splits_of(trainer).timed and best.is_file():
            settings = pl_module.options, pl_module.learning, pl_module.sampling, pl_module.seed
            with one_torch_thread():
                refitted = refit(DNSP.load(best), without_silences(splits_of(trainer)), *settings)
            refitted.replace(projection=splits_of(trainer).projection).save(best.with_name(REFITTED))
