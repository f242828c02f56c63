"""Poisson regression whose coefficients are smoothed, each group by as much as the data asks for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from nsplightning.numerics.arrays import Floats

Matrix = NDArray[np.floating]

MOST_LOG_STEP = 3.0  # of any rate in one Newton step, which keeps an empty hour from overshooting
FIRST_PRECISION, PRECISION_RANGE = 3.0, (0.02, 1e5)  # of a contrast, so from 7 to 0.003 in the logarithm
TAIL_DEGREES = 3.0  # Contrasts have a Student prior, so an office can open abruptly beside a smooth night.


class Group(NamedTuple):
    """Some coefficients, and the contrasts among them that are expected to be small."""

    effects: Matrix  # by entry of a factor's table and coefficient
    contrasts: Matrix

    @classmethod
    def independent(cls, effects: Matrix) -> "Group":
        return cls(effects, np.eye(effects.shape[1]))

    @classmethod
    def cyclic(cls, effects: Matrix, curves: int = 1) -> "Group":
        """The coefficients are the knots of closed curves. Neighbours are alike, and the mean is small."""
        identity = np.eye(effects.shape[1] // curves)
        steps = (identity - np.roll(identity, 1, axis=1))[: len(identity) if len(identity) > 1 else 0]
        return cls(effects, np.kron(np.eye(curves), np.vstack([steps, identity.mean(axis=0) / 2])))


class Factor(NamedTuple):
    """A table of logarithms, which is the sum of its groups' effects."""

    lookup: sparse.csr_array  # by cell and entry of the table
    groups: Sequence[Group]


class SmoothedRegression:
    """Newton's method for the coefficients, with Fellner and Schall's updates of each group's precision.

    The first coefficient is the intercept. See Wood and Fasiolo, Biometrics 73 (2017).

    Attributes:
        degrees: The effective number of coefficients, after the latest step.
    """

    def __init__(self, factors: Sequence[Factor], cells: int, centre: Floats | None = None) -> None:
        """`centre` holds coefficients to shrink towards, in place of zeros."""
        intercept = sparse.csr_array(np.ones((cells, 1)))
        self.lookup = sparse.hstack([intercept, *(factor.lookup for factor in factors)], "csr")
        self.effects = linalg.block_diag(1.0, *(np.hstack([g.effects for g in f.groups]) for f in factors))
        contrasts = [group.contrasts for factor in factors for group in factor.groups]
        self.contrasts = sparse.csr_array(linalg.block_diag(np.zeros((0, 1)), *contrasts))
        self.group = np.repeat(np.arange(len(contrasts)), [len(rows) for rows in contrasts]).astype(int)
        self.ranks = np.array([rows.shape[1] for rows in contrasts])
        self.precisions, self.weights = np.full(len(contrasts), FIRST_PRECISION), np.ones(len(self.group))
        self.centre = np.zeros(self.effects.shape[1]) if centre is None else centre
        self.coefficients, self.degrees = self.centre.copy(), 1.0
        self._ends = np.cumsum([1, *(factor.lookup.shape[1] for factor in factors)])

    def tables(self) -> list[Floats]:
        """The intercept, then each factor's."""
        return np.split(self.effects @ self.coefficients, self._ends[:-1])

    def rates(self) -> Floats:
        return np.exp(self.lookup @ (self.effects @ self.coefficients))

    def step(self, counts: Floats, exposure: Floats) -> None:
        means = self.rates() * exposure
        dispersion = max(float(((counts - means) ** 2).sum() / means.sum()), 1.0)
        information = self.effects.T @ ((self.lookup.T * means) @ self.lookup @ self.effects) / dispersion
        stiffness = self.precisions[self.group] * self.weights
        penalty = ((self.contrasts.T * stiffness) @ self.contrasts).toarray()
        covariance = linalg.inv(information + penalty)
        gradient = self.effects.T @ (self.lookup.T @ (counts - means)) / dispersion
        change = covariance @ (gradient - penalty @ (self.coefficients - self.centre))
        largest = np.abs(self.lookup @ (self.effects @ change)).max()
        self.coefficients = self.coefficients + change * min(1.0, MOST_LOG_STEP / max(largest, 1e-300))
        squares = (self.contrasts @ (self.coefficients - self.centre)) ** 2
        variances = (self.contrasts * (self.contrasts @ covariance)).sum(axis=1)
        degrees = np.maximum(
            self.ranks - np.bincount(self.group, stiffness * variances, len(self.ranks)), 1e-6
        )
        spread = np.bincount(self.group, self.weights * squares, len(self.ranks))
        self.precisions = np.clip(degrees / (spread + 1e-12), *PRECISION_RANGE)
        self.weights = (TAIL_DEGREES + 1) / (
            TAIL_DEGREES + self.precisions[self.group] * (squares + variances)
        )
        self.degrees = 1 + float(degrees.sum())
