"""The trend as a candidate. A log that fades from its start, as aftershocks do, gets one Omori curve.

A free mixture of curves fits such a log no better, and goes on far too flatly past its end.
"""

import math
from collections.abc import Sequence

import numpy as np

from nsplightning.events import EventSequence
from nsplightning.model import Trend
from nsplightning.model.moments import NO_EVENT, Moments
from nsplightning.training.selection.concave import Basis
from nsplightning.training.selection.predictable import PredictableSearch, Proposals
from nsplightning.training.selection.scales import time_covered

MIXED_SCALE_RATIO, MIXED_POWERS = 4.0, (0.8, 1.3, 3.0)  # the curves that separate sequences may mix
POWERS, SCALES, BINS = np.linspace(0.3, 2.5, 45), 40, 200  # the grid for one curve
STEADY_SHARES = (0.0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 0.95)  # of the events, from a rate under it
USUAL_POWER, POWER_SPREAD = 1.1, 0.25  # a normal prior, about as aftershock sequences vary
# A steady rate under a steep fall would rule every forecast, so the data must insist on it.
STEEP_FALL_RATIO, STEADY_NATS, STEADY_NATS_PER_EVENT = 3.0, 3.0, 0.02
AHEAD_LOG_LENGTHS = 1.25  # where the curve's uncertainty is measured: just past the end, as forecasts are
CURVE_PARAMETERS = 3


def propose_trend(search: PredictableSearch) -> Proposals:
    """For one log, Omori's law or steady growth, on that log's clock. For many sequences, any mixture."""
    data = search.scales
    growth = Trend("", 1.0, data.oldest / 20, -1.0, data.origin)
    if data.origin is None:
        count = math.ceil(math.log(max(data.oldest / data.shortest, 2), MIXED_SCALE_RATIO))
        scales = data.oldest / MIXED_SCALE_RATIO ** np.arange(min(count, 10) + 1)
        curves = [Trend("", 1.0, scale, power) for scale in scales for power in MIXED_POWERS]
        ladder = [Basis("trends", [*curves, growth])]
    else:
        ladder = [fit_omori(search.splits.train, data.shortest), Basis("trends", [growth])]
    yield [*search.chosen, search.problem.best(search.chosen, ladder)]


def fit_omori(windows: Sequence[EventSequence], shortest: float) -> Basis:
    """The most probable curve on a grid, for consecutive windows of one log.

    Its support is the number of events that would fix a rate as well as the curve is fixed.
    """
    origin, first, last = windows[0].origin, windows[0].start, windows[-1].end
    times = np.concatenate([window.times for window in windows])
    edges = np.unique(
        [first, *np.quantile(times, np.linspace(0, 1, min(BINS, len(times) // 3) + 2)[1:-1]), last]
    )
    counts, total = np.histogram(times, edges)[0], len(times)
    widths, seen = np.diff(edges), np.diff(time_covered(windows, edges))
    times_at = np.append(edges[:-1], origin + AHEAD_LOG_LENGTHS * (last - origin))
    at = Moments(times_at, np.array(origin), np.array(0.0), np.array(NO_EVENT), ())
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
    is_steep, steady_gain = rates[0] > STEEP_FALL_RATIO * rates[-1], scores.max() - scores[0, alone]
    if is_alone := bool(is_steep and steady_gain < STEADY_NATS + STEADY_NATS_PER_EVENT * total):
        scores, chances = scores[:1], chances[:1]
    best = np.unravel_index(scores.argmax(), scores.shape)
    # Events that come in bursts say less than their number, by the counts' variance over their mean.
    groups = np.linspace(0, len(counts), min(12, len(counts)) + 1).astype(int)[:-1]
    expected = np.add.reduceat(total * chances[best][:-1] * seen / widths, groups)
    pearson = ((np.add.reduceat(counts, groups) - expected) ** 2 / expected).sum()
    dispersion = max(float(pearson) / max(len(groups) - CURVE_PARAMETERS, 1), 1.0)
    weights = np.exp((scores - prior - (scores - prior).max()) / dispersion + prior)
    ahead = np.log(chances[..., -1])
    variance = np.average((ahead - ahead[best]) ** 2, weights=weights) + dispersion / total
    variance += (dispersion - 1) / expected.mean()  # The rate will stray from the curve as it has so far.
    return Basis("trends", [trends[best[1]]], replaces_background=is_alone, most_support=float(1 / variance))
