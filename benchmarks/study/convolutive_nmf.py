"""Convolutive non-negative matrix factorisation of binned counts, with a Poisson loss and a background.

The rate of type i in bin t is b[i] + Σ over kinds k and lags l of W[k, i, l] · H[k, t − l] (Smaragdis 2004).
Multiplicative updates fit it. Only the bins with events enter their numerators.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from nsplightning import EventSequence
from nsplightning.numerics.arrays import Floats, Integers

STARTS, STEPS = 4, 120
CENTRING_STEPS = 10  # So often, a template is moved to the middle of its window, or it would lose an end.
PEAK_BINS = 5  # A bin is one width, so these hold nearly all of a member's events.
LEAST_SHARE = 1 / 3  # of a kind's usual strong peak, that a member or a cause must reach


class Found(NamedTuple):
    """One kind."""

    delays: dict[str, float]  # by member
    causes: Floats


def _factorise(
    bins: Integers, types: Integers, shape: tuple[int, int, int], rng: np.random.Generator
) -> tuple[float, Floats, Floats]:
    """The log-likelihood, W and H. H begins a window before the first bin."""
    kinds, count, lags = shape
    length = bins.max() + lags
    at_cause, at_member = bins[:, None] + np.arange(lags)[::-1], types[:, None] * lags + np.arange(lags)
    templates, loads = rng.random((kinds, count * lags)), rng.random((kinds, length))
    loads *= len(bins) / 2 / (templates.sum(axis=1) @ loads.sum(axis=1))
    background = np.bincount(types, minlength=count) / length / 2
    for step in range(STEPS):
        parts = templates[:, at_member] * loads[:, at_cause]
        rates = background[types] + parts.sum(axis=(0, 2)) + 1e-300
        parts /= rates[:, None]
        background = np.bincount(types, background[types] / rates, count) / length
        loads = np.array([np.bincount(at_cause.ravel(), part.ravel(), length) for part in parts])
        templates = np.array([np.bincount(at_member.ravel(), part.ravel(), count * lags) for part in parts])
        templates /= templates.sum(axis=1, keepdims=True)
        if step % CENTRING_STEPS == 0 and 0 < step < STEPS - CENTRING_STEPS:
            for kind, template in enumerate(templates.reshape(shape)):
                shift = round(lags / 2 - (template**2).sum(axis=0) @ np.arange(lags) / (template**2).sum())
                template[:] = np.roll(template, shift, axis=1) + 0.01 * template.mean()
                loads[kind] = np.roll(loads[kind], -shift)
    return float(np.log(rates).sum()), templates.reshape(shape), loads


def convolutive_nmf(log: EventSequence, kinds: int, window: float, width: float, seed: int) -> list[Found]:
    """The best of a few random starts. It is told the number of kinds, their length and their width."""
    names, types = np.unique(log.types, return_inverse=True)
    bins, rng = ((log.times - log.start) / width).astype(int), np.random.default_rng(seed)
    shape = kinds, len(names), int(window / width)
    _, templates, loads = max(
        (_factorise(bins, types, shape, rng) for _ in range(STARTS)), key=lambda f: f[0]
    )
    found = []
    for template, load in zip(templates, loads, strict=True):
        masses, load = uniform_filter1d(template, PEAK_BINS), uniform_filter1d(load, PEAK_BINS)
        near = template * (np.abs(np.arange(shape[2]) - masses.argmax(axis=1)[:, None]) <= PEAK_BINS // 2)
        delays = near @ np.arange(shape[2]) / (near.sum(axis=1) + 1e-300) * width
        is_member = masses.max(axis=1) > LEAST_SHARE * np.quantile(masses.max(axis=1), 0.9)
        peaks = find_peaks(load, LEAST_SHARE * (load @ load) / load.sum(), distance=PEAK_BINS)[0]
        causes = log.start + (peaks - shape[2] + 1.5) * width
        found.append(Found(dict(zip(names[is_member], delays[is_member], strict=True)), causes))
    return found
