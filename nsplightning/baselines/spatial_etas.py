"""ETAS: λ = background + Σ k₀ e^{am} · e^{−Δt/τ} (Δt + c)^{−1−ω} · (r² + d e^{γm})^{−1−ρ}.

A power is a mixture of exponentials: x^−b = ∫ u^b e^{−ux} d(log u) / Γ(b). So the kernel is a sum of
exponential delays times Gaussians, to about 0.2%, and takes linear time.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nsplightning.baselines.spatial_base import PlainModel
from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from nsplightning.inference.predictable.field import Field, Logs
from nsplightning.inference.predictable.ground_intensity import Totals
from nsplightning.model import DNSP, Edge
from nsplightning.model.checks import number, require_keys
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.gaussians import Points, gaussian_sums

# The mixtures' u, in steps of 1 in its logarithm, over the kernel's own scales.
SLOWEST, FASTEST = 0.003, 12.0
MOST_EXCESS = 10.0


class Triggering(NamedTuple):
    """The kernel, with the names of the EarthquakeNPP benchmark."""

    k0: float
    a: float
    c: float
    omega: float
    tau: float
    d: float
    gamma: float
    rho: float

    def in_time(self, ages: Floats) -> Floats:
        return np.exp(-ages / self.tau) * (ages + self.c) ** (-1 - self.omega)

    def delays(self) -> tuple[Floats, Floats]:
        """The scales and heights of exponentials that add up to `in_time`."""
        speeds = np.exp(
            np.arange(math.log(FASTEST / self.c), math.log(SLOWEST / max(self.tau, self.c)), -1.0)
        )
        power = 1 + self.omega
        heights = speeds**power * np.exp(-speeds * self.c - math.lgamma(power))
        heights[-1] /= -math.expm1(-power)  # The slowest stands for all slower ones.
        return 1 / (speeds + 1 / self.tau), heights

    def spreads(self, width: float) -> Floats:
        """Of the Gaussians that matter within such a distance. All kernels share rungs, and so masses."""
        least = math.log(min(0.1 / width**2, SLOWEST / self.d))
        return (2 * np.exp(np.arange(round(math.log(FASTEST / self.d)), least, -1.0))) ** -0.5

    def heights(self, excess: Floats, spread: float) -> Floats:
        """By parent, of one of those Gaussians."""
        speed, power = 1 / (2 * spread**2), 1 + self.rho
        logs = self.a * excess - speed * self.d * np.exp(self.gamma * excess) - math.lgamma(power)
        return self.k0 * speed**power * np.exp(np.maximum(logs, -200.0))


class Catalog:
    """The events of a field as parents under ETAS.

    Args:
        step: To which magnitudes are rounded, or 0. Unknown ones, and lower ones, count as the threshold.
    """

    def __init__(self, field: Field, threshold: float, step: float) -> None:
        self.field, self.width = field, max(region.width for region in field.logs.regions)
        marks = np.floor(field.logs.magnitudes / step + 0.5) * step if step else field.logs.magnitudes
        self.excess = np.clip(np.nan_to_num(marks - threshold), 0.0, MOST_EXCESS)

    def sums(self, kernels: Sequence[Triggering], at: Points) -> Floats:
        """By target, kernel and exponential of height 1: the first kernel's rate, and how others differ."""
        scales = kernels[0].delays()[0]
        total = np.zeros((len(at.times), len(kernels) * len(scales)))
        weighting, all_scales = np.repeat(np.arange(len(kernels)), len(scales)), np.tile(scales, len(kernels))
        for spread in kernels[0].spreads(self.width):
            weights = np.column_stack([kernel.heights(self.excess, spread) for kernel in kernels])
            weights[:, 1:] -= weights[:, :1]  # Differences would not survive single precision.
            unit = kernels[0].heights(np.zeros(1), spread)[0]
            sums = gaussian_sums(self.field.events, at, spread, weights / unit, weighting, all_scales)
            total += sums * np.float64(unit)
        return np.reshape(total, (len(at.times), len(kernels), len(scales)))

    def totals(self, kernel: Triggering, spreads: Floats | None = None) -> Iterator[Totals]:
        field, excess = self.field, self.excess
        if field.model.whole_plane:
            sizes = kernel.k0 * np.exp((kernel.a - kernel.gamma * kernel.rho) * excess)
            sizes *= math.pi / kernel.rho * kernel.d**-kernel.rho
        else:
            spreads = kernel.spreads(self.width) if spreads is None else spreads
            sizes = np.sum(
                [2 * math.pi * s**2 * kernel.heights(excess, s) * field.masses(s) for s in spreads], 0
            )
        for scale, height in zip(*kernel.delays(), strict=True):
            yield Totals(field.events, Edge("", "", 1.0, 1.0, scale), sizes * (height * scale))


class Etas(PlainModel):
    """Its `model` is the background. Events of all types trigger, and a child's type is drawn by `shares`."""

    def __init__(
        self,
        name: str,
        model: DNSP,
        kernel: Triggering,
        shares: Sequence[float],
        threshold: float,
        step: float,
    ) -> None:
        super().__init__(name, model)
        self.kernel, self.shares, self.threshold, self.step = kernel, list(shares), threshold, step

    def _intensity(self, events: EventSequence) -> tuple[Floats, Floats, Floats]:
        rates, ground_rates, integrals = super()._intensity(events)
        field = Field(self.model, Logs.of([events], self.types))
        catalog, at = Catalog(field, self.threshold, self.step), field.targets(events.times, events.locations)
        shares = np.take(self.shares, events.type_indices(self.types))
        before = field.targets(np.append(events.start, events.times)[:-1])
        for totals in catalog.totals(self.kernel):
            ground_rates = ground_rates + shares * totals.rate(at)
            integrals = integrals + totals.integral(before, at)
        return (
            rates + shares * (catalog.sums([self.kernel], at)[:, 0] @ self.kernel.delays()[1]),
            ground_rates,
            integrals,
        )

    def _parameters(self) -> dict[str, Any]:
        own = {
            "kernel": self.kernel._asdict(),
            "shares": self.shares,
            "threshold": self.threshold,
            "step": self.step,
        }
        return super()._parameters() | own


def given_parameters(parameters: Mapping[str, float]) -> tuple[float, Triggering]:
    """μ and the kernel. A name may begin with `log10_`, as in the benchmark, whose `beta` is not used."""
    values = {}
    for key, value in parameters.items():
        value = number(f"ETAS's {key}", value)
        values[key.removeprefix("log10_")] = 10**value if key.startswith("log10_") else value
    require_keys("ETAS's parameters", values, ("mu", *Triggering._fields), ("beta",))
    for key, least in {"mu": 0, "k0": 0, "c": 0, "omega": -1, "tau": 0, "d": 0, "rho": 0}.items():
        number(f"ETAS's {key}", values[key], least)
    if values["gamma"] < 0:
        raise InputError(f"ETAS's gamma is {values['gamma']}. Larger events reach further: pass 0 or more.")
    return values["mu"], Triggering._make(values[key] for key in Triggering._fields)
