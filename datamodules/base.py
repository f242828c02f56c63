"""What every DataModule shares: a subclass only says how to load its splits."""

from functools import cached_property
from typing import Any

from lightning.pytorch import LightningDataModule

from nsplightning.datamodules.ties import with_ties_spread
from nsplightning.errors import InputError
from nsplightning.events import Splits
from nsplightning.training.batches import BatchSchedule, Epochs, Whole


class EventDataModule(LightningDataModule):
    """A data set of event sequences. Subclasses implement `load`."""

    def load(self) -> Splits:
        raise NotImplementedError(f"{type(self).__name__} must implement load().")

    @cached_property
    def splits(self) -> Splits:
        return with_ties_spread(self.load())

    def train_dataloader(self) -> Epochs:
        module: Any = self.trainer and self.trainer.lightning_module
        if module is None:
            raise InputError(
                "Training batches follow the module's settings. Use trainer.fit, or read .splits."
            )
        learning = module.learning
        return Epochs(BatchSchedule(self.splits.train, learning, module.seed), learning.epoch_steps)

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch  # The samplers run on the CPU.

    def val_dataloader(self) -> Whole:
        return Whole(self.splits.val)

    def test_dataloader(self) -> Whole:
        return Whole(self.splits.test)

    def predict_dataloader(self) -> Whole:
        return Whole(self.splits.test)
