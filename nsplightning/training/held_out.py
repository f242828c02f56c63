"""Scoring a pattern on points that the model has not seen.

Given the hidden events, a pattern's points are Poisson. So are those that a coin toss keeps, with p times
that share, and they are independent of the others. The posterior's mean intensity predicts those.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events import EventSequence, Splits
from nsplightning.inference.gradients.kernel_sums import Group, Reach, evaluate
from nsplightning.inference.mcmc.posterior import Posterior, sample_posterior
from nsplightning.model import DNSP
from nsplightning.model.plane import places_of, weighted
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.parallel import thread_map

SAMPLES, BURN_IN, THIN = 64, 60, 2


def thinned(model: DNSP, share: float) -> DNSP:
    """The model of a share of the points. A share above 1 undoes that."""
    if share == 1:
        return model
    edges = [
        replace(edge, p=edge.p * share) if edge.child in model.observed else edge for edge in model.edges
    ]
    return model.replace(
        edges=edges, background={kind: rate * share for kind, rate in model.background.items()}
    )


def _background(model: DNSP, at: EventSequence) -> tuple[Floats, float]:
    """The background rate of each point's own type, and the integral of all types' over the region."""
    assert at.region is not None
    rates = np.array([model.background.get(kind, 0.0) for kind in model.observed])
    region = weighted(model, "background", at.region)
    density = region.density.at(places_of(model, at))
    return rates[at.type_indices(model.observed)] * density, rates.sum() * region.area


def mean_intensity(posterior: Posterior, at: EventSequence) -> tuple[Floats, float]:
    """Of each point's own type at its place; and the integral of all types' over the region."""
    assert at.region is not None
    model, region = posterior.model, weighted(posterior.model, "children", at.region)
    kinds, places = at.type_indices(model.observed), places_of(model, at)
    rates, total = _background(model, at)
    for edge in (edge for edge in model.hidden_edges if edge.child in model.observed):
        node, own = model.hidden.index(edge.parent), np.flatnonzero(kinds == model.observed.index(edge.child))
        parents = np.concatenate(posterior.locations(edge.parent))
        factors = np.concatenate(
            [s.factors[s.offsets[node] : s.offsets[node + 1]] for s in posterior.samples]
        )
        order = np.argsort(parents[:, 0])
        sources = Group.single(parents[order], factors[order] / len(posterior))
        reach = Reach(
            edge, sources, Group.single(places[own], np.ones(len(own))), None, sources.times, [region]
        )
        sums, masses = evaluate(reach, upward=False)
        rates[own] += sums[:, 0] * region.density.at(places[own])
        total += float(sources.weights @ masses[:, 0])
    return rates, total


def held_out_terms(
    model: DNSP,
    seen: EventSequence,
    unseen: EventSequence,
    shares: tuple[float, float],
    seed: int,
    samples: int = SAMPLES,
) -> Floats:
    """The log intensity of the whole pattern at each unseen point, and last, minus their expected number.

    Args:
        model: Of the whole pattern.
        shares: The chances with which a point is in `seen` and in `unseen`.
    """
    if not model.hidden:
        rates, total = _background(model, unseen)
        return np.append(np.log(rates), -total * shares[1])
    posterior = sample_posterior(thinned(model, shares[0]), seen, samples, seed, burn_in=BURN_IN, thin=THIN)
    rates, total = mean_intensity(posterior, unseen)
    # A floor keeps the score finite where no sample has a parent within reach.
    floor = sum(model.steady_rates().values()) * 1e-9
    return np.append(np.log(rates / shares[0] + floor), -total * shares[1] / shares[0])


def split_terms(
    model: DNSP,
    splits: Splits,
    split: str,
    seed: int,
    keys: Sequence[int] | None = None,
    samples: int = SAMPLES,
) -> list[Floats]:
    """`held_out_terms` of each pattern's "val" or "test" points, given its training points."""
    unseen, shares = getattr(splits, split), (splits.shares[0], splits.shares[1 if split == "val" else 2])
    if unseen and (not shares[1] or len(unseen) != len(splits.train)):
        raise InputError(
            "Patterns are scored on points that were held out of the same patterns. Split each with "
            "PointPattern.select, and give Splits the three shares."
        )
    return thread_map(
        lambda i: held_out_terms(model, splits.train[i], unseen[i], shares, seed, samples),
        range(len(unseen)) if keys is None else keys,
    )
