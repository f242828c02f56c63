"""How crowded an observed event's surroundings are, which says how many children it has, and how close by."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nsplightning.errors import InputError, require_count
from nsplightning.model.checks import non_negative, set_fields
from nsplightning.model.kernels import Floats


@dataclass(frozen=True)
class Crowding:
    """Classes of parents by their gaps: the distance to the `rank`-th nearest of the `latest` events before.

    Each argument but `shares` has an entry for each such measure. A parent whose gap lies between two
    `distances` belongs to both of their classes, linearly in the gap's logarithm. With too few events before
    it, it belongs to the last. An edge with `classes` multiplies p by its parent's part in each of them.

    Args:
        shares: How common each combination of classes is, the last measure's changing fastest. Only mean
            rates and the branching ratio use them. By default they are equal.
    """

    latest: Sequence[int]
    ranks: Sequence[int]
    distances: Sequence[Sequence[float]]
    shares: Sequence[float] | None = None

    def __post_init__(self) -> None:
        lists = (self.latest, self.ranks, self.distances)
        if not all(isinstance(own, list | tuple) and 0 < len(own) == len(self.latest) for own in lists):
            raise InputError("The crowding's latest, ranks and distances must be lists of one length.")
        distances = tuple(non_negative("The crowding's distances", own) for own in self.distances)
        for latest, rank, own in zip(self.latest, self.ranks, distances, strict=True):
            require_count("A rank of the crowding", rank)
            require_count("The crowding's latest", latest, least=rank)
            if (np.diff(own, prepend=0.0) <= 0).any():
                raise InputError(f"The crowding's distances are {list(own)}. Give positive ones, rising.")
        count = math.prod(map(len, distances))
        shares = non_negative("The crowding's shares", self.shares or [1 / count] * count)
        if len(shares) != count:
            raise InputError(f"The crowding has {len(shares)} shares. Give {count}, or none.")
        set_fields(self, latest=tuple(map(int, self.latest)), ranks=tuple(map(int, self.ranks)))
        set_fields(self, distances=distances, shares=shares)

    def has(self, classes: Sequence[int]) -> bool:
        sizes = [len(own) for own in self.distances]
        return len(classes) <= len(sizes) and all(c < size for c, size in zip(classes, sizes, strict=False))

    def share(self, classes: Sequence[int]) -> float:
        return float(np.reshape(np.array(self.shares), [*map(len, self.distances)])[tuple(classes)].sum())

    def gaps(self, place: Floats, earlier: Floats) -> list[float]:
        """By the plain formula, for each measure."""
        x, y = earlier[-max(self.latest) :].T
        squares = (x - place[0]) ** 2 + (y - place[1]) ** 2
        return [
            math.sqrt(np.partition(squares[-latest:], rank - 1)[rank - 1]) if len(x) >= rank else math.inf
            for latest, rank in zip(self.latest, self.ranks, strict=True)
        ]

    def table(self, classes: Sequence[Sequence[int]]) -> NDArray[np.int64]:
        """By measure and edge, its class, or −1 where it takes any."""
        return np.array([[*own, *[-1] * (len(self.ranks) - len(own))] for own in classes], int).T

    @cached_property
    def _knots(self) -> list[tuple[Floats, Floats]]:
        return [(np.log(own), np.arange(len(own), dtype=float)) for own in self.distances]

    def weights_of_one(self, gaps: Sequence[float], classes: Iterable[Sequence[int]]) -> list[float]:
        """`weights` for one parent and a few edges' classes, where arrays would be ten times slower."""
        places = [
            float(np.interp(math.log(max(gap, 1e-300)), *knots))
            for gap, knots in zip(gaps, self._knots, strict=True)
        ]
        return [
            math.prod(max(1 - abs(place - index), 0.0) for place, index in zip(places, indices, strict=False))
            for indices in classes
        ]

    def weights(self, gaps: Floats, table: NDArray[np.int64]) -> Floats:
        """By parent and edge. The gaps are by parent and measure."""
        weights = np.ones((len(gaps), table.shape[1]))
        for logs, knots, classes in zip(np.log(np.maximum(gaps.T, 1e-300)), self._knots, table, strict=True):
            hats = np.maximum(1 - np.abs(np.interp(logs, *knots)[:, None] - classes), 0.0)
            weights *= np.where(classes < 0, 1.0, hats)
        return weights
