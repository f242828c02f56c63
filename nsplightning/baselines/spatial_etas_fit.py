"""ETAS by maximum likelihood: Fisher scoring for the kernel's shape, EM for its size and the background."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsplightning.baselines.spatial_etas import Catalog, Triggering
from nsplightning.model import Term
from nsplightning.numerics.arrays import Floats
from nsplightning.training.selection.em import PRIOR_EVENTS
from nsplightning.training.space_timeline import SpaceTimeline

NAMES, IN_SPACE = ("a", "d", "gamma", "rho", "c", "omega", "tau"), 4
LOGGED = np.isin(NAMES, ("d", "rho", "c", "tau"))
NUDGE, LONGEST_STEP = 1e-4, 1.5
STEPS, TOLERANCE, EM_STEPS = 40, 2e-5, 150  # The tolerance is in nats an event.


def _kernel(point: Floats) -> Triggering:
    """A point's c and d are the scale and the variance of an exponential and a Gaussian as sharp at 0."""
    a, d, gamma, rho, c, omega, tau = np.where(LOGGED, np.exp(point), point).tolist()
    return Triggering(1.0, a, c * (1 + omega), omega, tau, 2 * d * (1 + rho), gamma, rho)


class Fitted(NamedTuple):
    log_likelihood: float
    kernel: Triggering
    levels: Floats  # of the background, by type and shape
    gradient: Floats
    information: Floats


class EtasFit:
    """The background is a constant plus some terms, for each type."""

    def __init__(
        self, timeline: SpaceTimeline, catalog: Catalog, terms: Sequence[Term], shares: Floats
    ) -> None:
        self.timeline, self.catalog, self.shares = timeline, catalog, shares[timeline.kinds]
        events = np.arange(len(timeline.kinds))
        self.shapes = np.column_stack(
            [timeline.background, *(timeline.evaluate(t, events)[0] for t in terms)]
        )
        self.rows = [np.flatnonzero(timeline.kinds == kind) for kind in range(len(shares))]

    def _sizes(self, triggered: Floats) -> tuple[Floats, float, Floats]:
        """The events that each background shape and the triggering explain, and the rates."""
        volume, width = self.timeline.volumes.sum(), self.shapes.shape[1]
        counts = np.array([np.full(width, (len(own) + 1) / 2 / width) for own in self.rows])
        size = len(triggered) / 2
        parts, rates = [self.shapes[own] / volume for own in self.rows], np.empty(len(triggered))
        for step in range(EM_STEPS + 1):
            if step:
                size *= float((triggered / rates).sum())
                counts *= [(1 / rates[own]) @ part for own, part in zip(self.rows, parts, strict=True)]
                counts[:, 0] += PRIOR_EVENTS
            for own, part, row in zip(self.rows, parts, counts, strict=True):
                rates[own] = part @ row + size * triggered[own]
        return counts, size, rates

    def at(self, point: Floats) -> Fitted:
        timeline, catalog, kernel = self.timeline, self.catalog, _kernel(point)
        nudged = [_kernel(point + step) for step in NUDGE * np.eye(len(point))]
        sums = timeline.at_events(lambda at, _: catalog.sums([kernel, *nudged[:IN_SPACE]], at))
        scales, heights = kernel.delays()
        # A change of the delays' law is put as a change of the same exponentials' heights.
        ages = np.geomspace(kernel.c / 100, 10 * max(kernel.tau, kernel.c), 400)
        shares = heights * np.exp(-ages[:, None] / scales) / kernel.in_time(ages)[:, None]
        changes = np.array([other.in_time(ages) / kernel.in_time(ages) - 1 for other in nudged[IN_SPACE:]])
        changes = np.linalg.lstsq(shares, changes.T, rcond=1e-5)[0] * heights[:, None]
        triggered = sums[:, 0] @ heights
        slopes = np.column_stack([sums[:, 1:] @ heights, sums[:, 0] @ changes])
        spreads = kernel.spreads(catalog.width)
        total, *others = (
            sum(timeline.integrate(own).sum() for own in catalog.totals(k, spreads)) + 1e-300
            for k in (kernel, *nudged)
        )
        slopes = (slopes - triggered[:, None] * (np.array(others) / total - 1)) / NUDGE
        counts, size, rates = self._sizes(triggered * self.shares / total)
        factors = size / total * self.shares / rates
        scores = np.column_stack([slopes * factors[:, None], triggered * factors, 1 - triggered * factors])
        return Fitted(
            float(np.log(rates).sum() - counts.sum() - size),
            kernel._replace(k0=float(size / total)),
            counts / timeline.volumes.sum(),
            scores[:, : len(point)].sum(axis=0),
            scores.T @ scores,
        )

    def run(self, shortest: float, least_spread: float) -> Fitted:
        """Repeated times and places would collapse the kernel, so it has our model's floors."""
        width, longest = self.catalog.width, float(np.ptp(self.timeline.field.logs.times)) + 10 * shortest
        bounds = {
            "a": (-5, 1.0, 8),
            "d": (least_spread**2, 4 * least_spread**2, width**2),
            "gamma": (0, 0.7, 3),
            "rho": (0.05, 0.6, 10),
            "c": (shortest, 10 * shortest, longest),
            "omega": (-0.9, 0.0, 4),
            "tau": (shortest, longest / 5, 10 * longest),
        }
        low, point, high = np.array(
            [[math.log(x) if log else x for x in bounds[n]] for n, log in zip(NAMES, LOGGED, strict=True)]
        ).T
        best, damping = self.at(point := np.clip(point, low, high)), 1e-4
        for _ in range(STEPS):
            is_held = ((point <= low) & (best.gradient < 0)) | ((point >= high) & (best.gradient > 0))
            free, step = np.append(~is_held, [True, True]), np.zeros(len(point) + 2)
            information = best.information[np.ix_(free, free)]
            information = information + np.diag(damping * np.diag(information) + 1.0)
            step[free] = np.linalg.solve(information, np.append(best.gradient, [0, 0])[free])
            if step[:-2] @ best.gradient / 2 < TOLERANCE * len(self.shares):
                break
            step = step[:-2] * min(1.0, LONGEST_STEP / np.abs(step[:-2]).max())
            trial = self.at(moved := np.clip(point + step, low, high))
            if trial.log_likelihood > best.log_likelihood:
                best, point, damping = trial, moved, damping / 4
            else:
                damping = max(10 * damping, 0.03)
        return best
