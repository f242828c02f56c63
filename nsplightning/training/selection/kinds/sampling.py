"""Kinds as a model, and their final fit by stochastic EM with the model's own sampler."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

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
from nsplightning.training.selection.kinds.templates import FIRST_PRODUCTIVITY, Kind
from nsplightning.training.settings import Sampling

LEAD_WIDTHS = 3.0  # A cause's time is known only up to a shift. It is put so far before its earliest member.
STEPS, SAMPLED_EVENTS = (6, 20), 600_000  # The start is close, and a long log's samples have little noise.
CORE_EVENTS, CORE_MARGINS = (
    2000,
    8,
)  # A sweep's cost grows faster than a piece, and margins are sampled twice.
PRODUCTIVITIES = np.geomspace(*PRODUCTIVITY_RANGE, 40)


def anchored(kind: Kind) -> Kind:
    """With its causes just before their first events, so that all delays are positive."""
    shift = (kind.delays - LEAD_WIDTHS * kind.widths).min()
    is_inside = (kind.causes + shift > 0) & (kind.causes + shift < kind.log.duration)
    return replace(kind, delays=kind.delays - shift).with_causes(
        kind.causes[is_inside] + shift, kind.factors[is_inside]
    )


def edges_of(kind: Kind, node: str, children: Sequence[str]) -> list[Edge]:
    """In the order of their delays."""
    delays = np.maximum(kind.delays, kind.widths)
    shapes = np.minimum(delays / kind.widths, Normal.k_range[1])
    return [
        Edge(node, children[kind.types[i]], kind.sizes[i], shapes[i], delays[i], Normal.name)
        for i in np.argsort(delays)
    ]


def _size_log_likelihoods(children: Floats) -> Floats:
    """For each of the `PRODUCTIVITIES`, the negative binomial one of the causes' numbers of children."""
    alpha, mean = PRODUCTIVITIES[:, None], (children.sum() + 1) / (len(children) + 1)
    terms = (
        gammaln(alpha + children)
        - gammaln(alpha)
        + alpha * np.log(alpha)
        - (alpha + children) * np.log(alpha + mean)
    )
    return terms.sum(axis=1)


class Sampler:
    """Chains on pieces of the log. Each speaks for its core, and has margins as long as a sequence."""

    def __init__(self, kinds: Sequence[Kind], sampling: Sampling, seed: int) -> None:
        self.log = log = kinds[0].log
        self.types, self.chains = list(map(str, range(log.type_count))), Chains(sampling, seed)
        margin = max((kind.delays + LEAD_WIDTHS * kind.widths).max() for kind in kinds)
        count = max(int(min(len(log.times) / CORE_EVENTS, log.duration / margin / CORE_MARGINS)), 1)
        self.cuts = np.concatenate(
            [[0.0], np.quantile(log.times, np.arange(1, count) / count), [log.duration]]
        )
        spans = np.clip([self.cuts[:-1] - margin, self.cuts[1:] + margin], 0.0, log.duration).T
        self.rows = [
            slice(log.times.searchsorted(a), log.times.searchsorted(b, side="right")) for a, b in spans
        ]
        self.pieces = [
            EventSequence(log.times[rows], np.array(self.types)[log.types[rows]], end, start)
            for rows, (start, end) in zip(self.rows, spans, strict=True)
        ]
        model = self._model(kinds)
        for key, piece in enumerate(self.pieces):
            causes = [
                k.causes[(k.causes > piece.start) & (k.causes < piece.end)] - piece.start for k in kinds
            ]
            self.chains.samples[key] = Sample.of(graph_of(model), causes, encode(model, piece))

    def _model(self, kinds: Sequence[Kind]) -> DNSP:
        """The background only stands in for the baseline's rates."""
        nodes = {f"kind {i}": kind for i, kind in enumerate(kinds)}
        return DNSP(
            self.types,
            {node: kind.rate for node, kind in nodes.items()},
            [edge for node, kind in nodes.items() for edge in edges_of(kind, node, self.types)],
            dict.fromkeys(self.types, 1e-12 / self.log.duration),
            productivity={node: kind.productivity for node, kind in nodes.items() if kind.productivity},
        )

    def draw(self, kinds: Sequence[Kind], rates: Floats, step: int) -> Iterator[Floats]:
        """For each kind, beside the baseline's rates: its causes' times, factors and numbers of children."""
        model, batch = self._model(kinds), Batch(step, list(range(len(self.pieces))), self.pieces)
        moves = self.chains.advance(
            model,
            mirror(model),
            batch,
            lambda _, key: (self.log.types[self.rows[key]], rates[self.rows[key]]),
        )
        for node in range(len(kinds)):
            cores = []
            for (sample, _, children, _), piece, (opens, closes) in zip(
                moves, self.pieces, pairwise(self.cuts), strict=True
            ):
                rows = slice(*sample.offsets[node : node + 2])
                causes = np.array([sample.times[rows] + piece.start, sample.factors[rows], children[rows]])
                cores.append(causes[:, (causes[0] >= opens) & (causes[0] < closes)])
            yield np.hstack(cores)


def sampled_fit(fit: Fit, sampling: Sampling, seed: int, *, has_productivity: bool) -> Fit:
    """Unlike the search, the sampler allows for causes that are faint or overlap. Idle members go."""
    duration, alpha = fit.log.duration, FIRST_PRODUCTIVITY if has_productivity else 0.0
    kinds = [replace(anchored(k), rate=len(k.causes) / duration, productivity=alpha) for k in fit.kinds]
    sampler, steps = Sampler(kinds, sampling, seed), int(np.clip(SAMPLED_EVENTS / len(fit.log.times), *STEPS))
    means = [[np.zeros(1)] * 3 for _ in kinds]
    for step in progress_bar("Fitting the kinds", over=range(steps)):
        drawn = list(sampler.draw(kinds, fit.baseline.rates, step))
        fit = fit.with_kinds([kind.with_causes(*rows[:2]) for kind, rows in zip(kinds, drawn, strict=True)])
        weight = 1 / max(
            step + 1 - steps // 2, 1
        )  # The second half of the steps average out the samples' noise.
        for i, kind in enumerate(fit.kinds):
            pairs = zip(means[i], _statistics(fit, kind, drawn[i][2]), strict=True)
            moments, sizes, _ = means[i] = [old + weight * (new - old) for old, new in pairs]
            alpha = PRODUCTIVITIES[sizes.argmax()] if has_productivity else 0.0
            kinds[i] = replace(kind.with_moments(moments), rate=moments[0, 0] / duration, productivity=alpha)
    kinds = [
        kind.with_members(gains > member_costs(kind)) for kind, (*_, gains) in zip(kinds, means, strict=True)
    ]
    return fit.with_kinds(
        [anchored(kind) for kind in kinds if len(set(kind.types)) >= fit.fewest_types], steps=10
    )


def _statistics(fit: Fit, kind: Kind, children: Floats) -> list[Floats]:
    other = fit.other_than(kind)
    moments = kind.moments(kind.shares(other), is_sample=True)
    moments[0] = max(len(kind.causes), 1)  # The factors' mean is 1, and holding to that learns sizes sooner.
    return [moments, _size_log_likelihoods(children), kind.member_gains(other)]
