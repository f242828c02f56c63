"""What every DataModule shares: a subclass only says how to load its splits."""

from functools import cached_property

from lightning.pytorch import LightningDataModule

from nsplightning.splits import Splits


class EventDataModule(LightningDataModule):
    """A data set of event sequences. Subclasses implement `load`."""

    def load(self) -> Splits:
        raise NotImplementedError(f"{type(self).__name__} must implement load().")

    @cached_property
    def splits(self) -> Splits:
        return self.load()
