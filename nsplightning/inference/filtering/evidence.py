"""How likely data is under a model, with the hidden events integrated out."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsplightning.errors import FitWarning, InputError, require_choice, require_count, require_memory
from nsplightning.events import EventSequence, as_sequences, require_sequence
from nsplightning.inference.encoding import encode
from nsplightning.inference.filtering.particles import new_filter
from nsplightning.inference.filtering.space_evidence import terms_in_space
from nsplightning.inference.filtering.step import observe_all, wait_until
from nsplightning.inference.tracks.start import new_tracks, uses_tracks
from nsplightning.inference.tracks.step import track_all, track_until
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.random import new_rng

FILTERS = ("filter", "adf")
COLLAPSED_SIZE = 2.0
COLLAPSED_SHARE = 0.02


@dataclass(frozen=True)
class Likelihood:
    """Log-likelihoods in the model's time unit, with Monte Carlo standard errors from independent filters.

    Attributes:
        total: log p(events), which includes the quiet time after the last event.
        per_event: log p(event | earlier events), for every event.
        per_event_time: Its part that is of the event's time and type, wherever in the region it lies.
        per_event_space: The rest, which is of its place. Without space, that is 0.
    """

    total: float
    total_error: float
    per_event: NDArray[np.float64]
    per_event_error: NDArray[np.float64]
    per_event_time: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    per_event_space: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))


def suits_adf(model: DNSP) -> bool:
    """In space, tracks need a time, and follow one hidden layer."""
    return model.timed and not (model.spatial and len(model.hidden) > len(model.tops))


def require_filter(model: DNSP, method: str) -> None:
    require_choice("method", method, FILTERS)
    if method == "adf" and not suits_adf(model):
        fault = "has several hidden layers in space" if model.timed else "is of point patterns"
        raise InputError(f"The method 'adf' cannot follow a model that {fault}. Use the method 'filter'.")


def warn_of_collapse(model: DNSP, effective: Floats, num_samples: int) -> None:
    """Warn if one or two particles carried nearly all the weight at many events."""
    share = float(np.mean(effective < COLLAPSED_SIZE)) if len(effective) >= 20 else 0.0
    if model.hidden and num_samples >= 32 and share > COLLAPSED_SHARE:
        warnings.warn(
            f"The {num_samples} particles collapsed to fewer than {COLLAPSED_SIZE:.0f} at {share:.0%} of the "
            "events, so likelihoods are too low and predictions noisy. Raise num_samples, or refit.",
            FitWarning,
            stacklevel=3,
        )


def filter_terms(
    model: DNSP, events: EventSequence, num_samples: int, seed: int, repeat: int = 0, method: str = "filter"
) -> tuple[Floats, Floats, Floats]:
    """One filter's log-likelihoods of each event and the quiet tail; its effective sizes; the time parts."""
    if model.spatial:
        found = terms_in_space(model, events, num_samples, seed, repeat, method)
        return found.total, found.effective, found.time
    require_count("num_samples", num_samples)
    run: Any
    observe: Callable[..., None]
    wait: Callable[..., float]
    if uses_tracks(model, method):
        run, observe, wait = new_tracks(model), track_all, track_until
    else:
        run = new_filter(model, num_samples, new_rng(seed, events.rng_key, repeat))
        observe, wait = observe_all, wait_until
    encoded = encode(model, events)
    fit, first = np.empty((len(encoded.times), 2)), encoded.lead_in
    for part, end in ((slice(first), encoded.opens), (slice(first, None), encoded.events.duration)):
        observe(run, encoded.times[part], encoded.kinds[part], encoded.rates[part], fit[part])
        quiet = wait(run, end, 0)
    terms = np.append(fit[first:, 0], quiet) - encoded.integrals[first:]
    return terms, fit[first:, 1], terms


def evidence_terms(
    model: DNSP, sequences: list[EventSequence], num_samples: int, seed: int, method: str = "filter"
) -> list[tuple[Floats, Floats]]:
    """Each sequence's log-likelihoods and effective sizes, from `filter_terms`, in parallel."""
    return thread_map(
        lambda sequence: filter_terms(model, sequence, num_samples, seed, 0, method)[:2],
        sequences,
        "Filtering",
    )


def log_evidence(
    model: DNSP,
    events: EventSequence | Iterable[EventSequence],
    num_samples: int = 1000,
    seed: int = 0,
    *,
    method: str = "filter",
) -> float:
    """log p(events), summed if there are several sequences.

    By the method "filter", its exponential is an unbiased estimate. The method "adf" is a quick
    approximation that uses neither `num_samples` nor `seed`.
    """
    require_filter(model, method)
    runs = evidence_terms(model, as_sequences(events), num_samples, seed, method)
    warn_of_collapse(model, np.concatenate([[], *(effective for _, effective in runs)]), num_samples)
    return float(sum(terms.sum() for terms, _ in runs))


def log_likelihood(
    model: DNSP,
    events: EventSequence,
    num_samples: int = 1000,
    seed: int = 0,
    *,
    repeats: int = 8,
    method: str = "filter",
) -> Likelihood:
    """The log-likelihood of a sequence and of each event, from `repeats` independent filters.

    The method "adf" runs once. Its standard errors are 0, and say nothing of its approximation.
    """
    require_sequence(events)
    require_filter(model, method)
    require_count("repeats", repeats, least=2)
    require_memory("repeats", repeats)
    if method == "adf":
        terms, _, in_time = filter_terms(model, events, num_samples, seed, 0, method)
        each, time = terms[:-1], in_time[:-1] * events.timed
        return Likelihood(float(terms.sum()), 0.0, each, np.zeros(len(each)), time, each - time)
    runs = thread_map(
        lambda i: filter_terms(model, events, num_samples, seed, i), range(repeats), "Filtering"
    )
    terms, effective, in_time = map(np.array, zip(*runs, strict=True))
    warn_of_collapse(model, effective.ravel(), num_samples)
    mean, error = terms.mean(axis=0), terms.std(axis=0, ddof=1) / np.sqrt(repeats)
    total_error = terms.sum(axis=1).std(ddof=1) / np.sqrt(repeats)
    time = in_time.mean(axis=0)[:-1] * events.timed
    return Likelihood(float(mean.sum()), float(total_error), mean[:-1], error[:-1], time, mean[:-1] - time)
