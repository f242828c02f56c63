"""Kinds as a model, and their final fit by stochastic EM with the model's own sampler."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from nsplightning.events import EventSequence
from nsplightning.inference.encoding import encode
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample
from nsplightning.inference.variational.upward import mirror
from nsplightning.model import DNSP, Edge
from nsplightning.model.kernels import Normal
from nsplightning.model.laws import PRODUCTIVITY_RANGE
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.progress import progress_bar
from nsplightning.training.batches import Batch
from nsplightning.training.chains import Chains
from nsplightning.training.selection.kinds.discovery import Fit, member_costs
from nsplightning.training.selection.kinds.templates import Kind
from nsplightning.training.settings import Sampling

LEAD_WIDTHS = 3.0  # A cause's time is known only up to a shift. It is put so far before its earliest member.
STEPS, AVERAGED_STEPS = 20, 10  # The start is close already, and the last steps average out the samples' noise.
PRODUCTIVITIES = np.geomspace(*PRODUCTIVITY_RANGE, 40)


def anchored(kind: Kind) -> Kind:
    """With its causes just before their first events, so that all delays are positive."""
    shift = (kind.delays - LEAD_WIDTHS * kind.widths).min()
    is_inside = (kind.causes + shift > 0) & (kind.causes + shift < kind.log.duration)
    return replace(kind, delays=kind.delays - shift).with_causes(kind.causes[is_inside] + shift, kind.factors[is_inside])


def edges_of(kind: Kind, node: str, children: Sequence[str]) -> list[Edge]:
    """In the order of their delays."""
    delays = np.maximum(kind.delays, kind.widths)
    shapes = np.minimum(delays / kind.widths, Normal.k_range[1])
    return [
        Edge(node, children[kind.types[i]], kind.sizes[i], shapes[i], delays[i], Normal.name) for i in np.argsort(delays)
    ]


def _size_log_likelihoods(children: Floats) -> Floats:
    """For each of the `PRODUCTIVITIES`, that of the causes' numbers of children, which are negative binomial."""
    alpha, mean = PRODUCTIVITIES[:, None], children.mean() + 1e-9
    terms = gammaln(alpha + children) - gammaln(alpha) + alpha * np.log(alpha) - (alpha + children) * np.log(alpha + mean)
    return terms.sum(axis=1)


def sampled_fit(fit: Fit, sampling: Sampling, seed: int, *, has_productivity: bool) -> Fit:
    """Unlike the search, the sampler allows for causes that are faint or overlap. Members that prove idle go."""
    log, kinds = fit.log, [replace(anchored(k), rate=len(k.causes) / fit.log.duration) for k in fit.kinds]
    types, nodes = list(map(str, range(log.type_count))), [f"kind {i}" for i in range(len(kinds))]
    events, chains = EventSequence(log.times, np.array(types)[log.types], log.duration), Chains(sampling, seed)
    means: list[list[Floats]] = []
    for step in progress_bar("Fitting the kinds", over=range(STEPS)):
        model = DNSP(
            types,
            {node: kind.rate for node, kind in zip(nodes, kinds, strict=True)},
            [edge for node, kind in zip(nodes, kinds, strict=True) for edge in edges_of(kind, node, types)],
            dict.fromkeys(types, 1e-12 / log.duration),
            productivity={n: k.productivity for n, k in zip(nodes, kinds, strict=True) if has_productivity},
        )
        if not step:
            chains.samples[0] = Sample.of(graph_of(model), [kind.causes for kind in kinds], encode(model, events))
        rates = log.types, fit.baseline.rates
        (moved,) = chains.advance(model, mirror(model), Batch(step, [0], [events]), lambda *_: rates)
        rows = [slice(*moved.sample.offsets[i : i + 2]) for i in range(len(kinds))]
        kinds = [k.with_causes(moved.sample.times[r], moved.sample.factors[r]) for k, r in zip(kinds, rows, strict=True)]
        fit = fit.with_kinds(kinds)
        weight = 1 / max(step + 1 - (STEPS - AVERAGED_STEPS), 1)
        sums = [_statistics(fit, kind, moved.children[row]) for kind, row in zip(kinds, rows, strict=True)]
        means = [[old + weight * (new - old) for old, new in zip(*pair, strict=True)] for pair in zip(means or sums, sums, strict=True)]
        kinds = [
            replace(kind.with_moments(moments), rate=(moments[0, 0] + 0.5) / log.duration, productivity=PRODUCTIVITIES[sizes.argmax()])
            for kind, (moments, sizes, _) in zip(kinds, means, strict=True)
        ]
    kinds = [kind.with_members(gains > member_costs(kind)) for kind, (*_, gains) in zip(kinds, means, strict=True)]
    return fit.with_kinds([anchored(kind) for kind in kinds if len(set(kind.types)) >= fit.fewest_types], steps=10)


def _statistics(fit: Fit, kind: Kind, children: Floats) -> list[Floats]:
    other = fit.other_than(kind)
    moments = kind.moments(kind.shares(other), is_sample=True)
    moments[0] = len(kind.causes)  # The factors' mean is 1, and holding to that learns sizes sooner.
    return [moments, _size_log_likelihoods(children), kind.member_gains(other)]
