"""One Omori curve for a log that fades from its start, as aftershocks do.

A free mixture of curves fits such a log no better, and goes on far too flatly past its end.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsplightning.events import EventSequence
from nsplightning.model import Trend
from nsplightning.model.terms import NO_EVENT, Moments

POWERS = np.linspace(0.3, 2.5, 45)
USUAL_POWER, POWER_SPREAD = 1.1, 0.25  # a normal prior, about as aftershock sequences vary
SCALES = 40
BINS = 200
STEADY_SHARES = (0.0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 0.95)
STEADY_GAIN = 0.02  # in nats an event, without which a steep fall is taken to have no steady rate under it
STEEP_FALL = 3.0
AHEAD = 1.25
FITTED = 3  # parameters, which the residuals have lost as degrees of freedom


class Fading(NamedTuple):
    trend: Trend
    is_alone: bool  # whether no steady rate lies under it
    support: (
        float  # the number of events that would fix a rate as well as the curve is fixed, just past the end
    )


def fit_fading(windows: Sequence[EventSequence], shortest: float) -> Fading:
    """The most probable curve on a grid, for consecutive windows of one log."""
    origin, first, last = windows[0].origin, windows[0].start, windows[-1].end
    times = np.concatenate([window.times for window in windows])
    edges = np.unique(
        [first, *np.quantile(times, np.linspace(0, 1, min(BINS, len(times) // 3) + 2)[1:-1]), last]
    )
    counts, total = np.histogram(times, edges)[0], len(times)
    covered = np.interp(
        edges,
        [t for w in windows for t in (w.start, w.end)],
        np.cumsum([t for w in windows for t in (0, w.duration)]),
    )
    widths, seen = np.diff(edges), np.diff(covered)
    at = Moments(
        np.append(edges[:-1], origin + AHEAD * (last - origin)),
        np.array(origin),
        np.array(0.0),
        np.array(NO_EVENT),
        (),
    )
    trends = [
        Trend("", 1.0, scale, power, origin)
        for scale in np.geomspace(shortest, last - origin, SCALES)
        for power in POWERS
    ]
    masses = np.array([trend.integral(at, np.append(widths, widths[-1])) for trend in trends])
    masses /= (masses[:, :-1] * seen / widths).sum(axis=1, keepdims=True)
    prior = -(((np.tile(POWERS, SCALES) - USUAL_POWER) / POWER_SPREAD) ** 2) / 2
    steady = np.append(widths, widths[-1]) / seen.sum()
    chances = np.array([(1 - share) * masses + share * steady for share in STEADY_SHARES])
    log_likelihood = np.log(chances[..., :-1]) @ counts
    scores, alone = log_likelihood + prior, int((log_likelihood[0] + prior).argmax())
    rates = masses[alone, :-1] / widths
    is_alone = rates[0] > STEEP_FALL * rates[-1] and scores.max() - scores[0, alone] < STEADY_GAIN * total + 3
    scores, chances = (scores[:1], chances[:1]) if is_alone else (scores, chances)
    best = np.unravel_index(scores.argmax(), scores.shape)
    # Events that come in bursts say less than their number, by the counts' variance over their mean.
    groups = np.linspace(0, len(counts), min(12, len(counts)) + 1).astype(int)[:-1]
    expected = np.add.reduceat(total * chances[best][:-1] * seen / widths, groups)
    pearson = ((np.add.reduceat(counts, groups) - expected) ** 2 / expected).sum()
    dispersion = max(float(pearson) / max(len(groups) - FITTED, 1), 1.0)
    weights = np.exp((scores - prior - (scores - prior).max()) / dispersion + prior)
    ahead = np.log(chances[..., -1])
    variance = np.average((ahead - ahead[best]) ** 2, weights=weights) + dispersion / total
    variance += (dispersion - 1) / expected.mean()  # The rate will stray from the curve as it has so far.
    return Fading(trends[best[1]], bool(is_alone), float(1 / variance))
