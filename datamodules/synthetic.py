"""Sequences and patterns, simulated from a known model."""

from pathlib import Path

import numpy as np

from nsplightning.datamodules.base import EventDataModule
from nsplightning.datamodules.splitting import PATTERN_SHARES, thin
from nsplightning.errors import InputError, require_count, require_memory
from nsplightning.events import EventSequence, Region, Splits
from nsplightning.model import DNSP, Edge

MAX_ATTEMPTS = 1000

PAPER_EDGES = {
    "synthetic_1hidden": [("top", "a", 3.0, 0.25), ("top", "b", 2.0, 0.5)],
    "synthetic_2hidden": [
        ("top", "ha", 3.0, 0.25),
        ("top", "hb", 2.0, 0.5),
        ("ha", "a", 3.0, 0.2),
        ("hb", "b", 3.0, 1 / 6),
    ],
}


class SyntheticDataModule(EventDataModule):
    """Simulated sequences on (0, `end`], each with two events or more.

    Args:
        model: "synthetic_1hidden", "synthetic_2hidden", or the path of a model.json.
        train_size: The number of training sequences.
        val_size: The number of validation sequences.
        test_size: The number of test sequences.
        end: The length of each window.
        seed: Selects the sequences. Changing one split's size leaves the other splits as they are.
        path: A model.json that takes the place of `model`.
    """

    def __init__(
        self,
        model: str = "synthetic_1hidden",
        train_size: int = 1000,
        val_size: int = 100,
        test_size: int = 100,
        end: float = 20.0,
        seed: int = 0,
        path: str | None = None,
    ) -> None:
        super().__init__()
        self.sizes = {"train": train_size, "val": val_size, "test": test_size}
        for split, size in self.sizes.items():
            require_count(f"{split}_size", size)
            require_memory(f"{split}_size", size)
        require_count("seed", seed, least=0)
        self.true_model = _find_model(path or model)
        self.end = end
        self.seed = seed

    def load(self) -> Splits:
        train, val, test = (
            [self._simulate(f"{split}-{index}", (stream, index)) for index in range(size)]
            for stream, (split, size) in enumerate(self.sizes.items())
        )
        model = self.true_model
        record = {"true_model": model.to_dict(), "seed": self.seed}
        return Splits(train, val, test, model.observed, model.time_unit, fixed_end=True, record=record)

    def _simulate(self, name: str, stream: tuple[int, int]) -> EventSequence:
        seeds = np.random.default_rng([self.seed, *stream])
        for _ in range(MAX_ATTEMPTS):
            events = self.true_model.simulate(self.end, seed=int(seeds.integers(2**63)), name=name)
            if len(events) >= 2:
                return events
        raise InputError(
            f"The model gave no sequence of two events on (0, {self.end}] in {MAX_ATTEMPTS:,} attempts. "
            "Pass a larger --data.end."
        )


class SyntheticPatternDataModule(EventDataModule):
    """Simulated point patterns, each split at random into 80%, 10% and 10% of its points.

    By default, one pattern of about 2,000 points in the unit square, from two hidden layers.

    Args:
        patterns: How many to simulate.
        seed: Selects the patterns, and how they are split.
        path: The model.json of another model with a region and no time.
    """

    def __init__(self, patterns: int = 1, seed: int = 0, path: str | None = None) -> None:
        super().__init__()
        require_count("patterns", patterns)
        require_memory("patterns", patterns)
        require_count("seed", seed, least=0)
        self.count, self.seed = patterns, seed
        self.true_model = DNSP.load(path) if path else _two_layers()
        if self.true_model.timed or self.true_model.region is None:
            raise InputError(f"{path} is no model of patterns. Pass one that has a region and no time.")

    def load(self) -> Splits:
        model = self.true_model
        patterns = [
            model.simulate(seed=self.seed + (i << 32), name=f"pattern-{i}") for i in range(self.count)
        ]
        train, val, test = thin(patterns, PATTERN_SHARES, self.seed)
        record = {"true_model": model.to_dict(), "seed": self.seed, "shares": list(PATTERN_SHARES)}
        return Splits(train, val, test, model.observed, fixed_end=True, record=record, shares=PATTERN_SHARES)


def _two_layers() -> DNSP:
    edges = [Edge("top", "middle", 8.0, spread=0.04), Edge("middle", "a", 8.0, spread=0.008)]
    return DNSP(["a"], {"top": 32.0}, edges, region=Region.box(0, 1, 0, 1))


def _find_model(name: str) -> DNSP:
    if name in PAPER_EDGES:
        edges = [Edge(parent, child, p, 1.0, scale) for parent, child, p, scale in PAPER_EDGES[name]]
        return DNSP(["a", "b"], {"top": 0.15}, edges)
    if not Path(name).is_file():
        raise InputError(f"There is no model {name!r}. Pass {', '.join(PAPER_EDGES)} or a model.json's path.")
    return DNSP.load(name)
