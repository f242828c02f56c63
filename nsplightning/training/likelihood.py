"""log p(observed, hidden) of samples of the training windows, as torch can differentiate it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from nsplightning.events import EventSequence
from nsplightning.events.weighted_region import WeightedRegion
from nsplightning.inference.encoding import encode, with_lead_in
from nsplightning.inference.gradients.effects import effect_scores
from nsplightning.inference.gradients.kernel_sums import (
    STEP,
    Group,
    Pooled,
    Reach,
    evaluate,
    kernel_sums,
    positions_of,
    summed,
)
from nsplightning.inference.gradients.parameters import to_numpy
from nsplightning.inference.hidden.state import Sample
from nsplightning.inference.mcmc.tops import RevealedTops
from nsplightning.model import DNSP, Edge
from nsplightning.model.laws import log_moment
from nsplightning.model.plane import area_under, places_of, weighted
from nsplightning.model.population import Multiplied
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.training.design import Design, timeline_of
from nsplightning.training.process import LearnableDNSP
from nsplightning.training.space_timeline import SpaceTimeline

HISTORY = 2000  # In time alone, an edge whose shape is learned sees so many events before a window.


def _density_at(model: DNSP, what: Multiplied, events: Pooled) -> Floats:
    """By event, the population's factor in that part of its rate. Only top events have that of "causes"."""
    density = np.ones(len(events.times))
    if model.population:
        own = events.node < len(model.tops) if what == "causes" else events.node >= len(model.hidden)
        density[own] = model.density_of(what).at(events.places.T[own])
    return density


class JointLikelihood:
    """Windows are named by their keys, which are positions in `windows`.

    A sample covers its window's lead-in too. What happens there is conditioned on, so consecutive windows add
    up to their whole log.
    """

    def __init__(self, process: LearnableDNSP, windows: Sequence[EventSequence]) -> None:
        self.process, self.windows, start = process, windows, process.start
        self.starts = np.array([with_lead_in(start, window).start for window in windows])
        self.opens = np.array([window.start for window in windows]) - self.starts
        lead_in = start.lead_in if start.hidden else 0
        self.design = (
            Design(timeline_of(start, windows, lead_in), process.components) if process.components else None
        )
        self._learns_excitation = len(process.edges) > len(start.hidden_edges)
        self._in_space = SpaceTimeline(start, windows) if start.spatial and self._learns_excitation else None
        self._with_history = cache(self._find_history)

    def predictable_rates(self, model: DNSP, key: int) -> tuple[Integers, Floats]:
        """The kinds of a window's events, and their predictable rates under the process's present `model`."""
        design = self.design
        if design is not None:
            kinds = design.kinds[design.rows(key)]
            rates = design.rates(key, np.exp(to_numpy(self.process.log_weights)))
            if not self._learns_excitation:
                return kinds, rates
        if not model.spatial:
            encoded = encode(model, self.windows[key])
            return encoded.kinds, encoded.rates
        events = with_lead_in(model, self.windows[key])
        if design is None:
            kinds, rates = events.type_indices(model.observed), np.zeros(len(events))
        if model.hidden:  # Only the samples of hidden events depend on the rates.
            for edge in self.process.learned_edges()[len(model.hidden_edges) :]:
                rows = np.flatnonzero(kinds == model.observed.index(edge.child))
                targets = Group.single(places_of(model, events)[rows], np.ones(len(rows)))
                targets = targets._replace(times=events.times[rows] - events.start)
                sources = self._observed_parents([key], edge, 0.0)
                sums, _ = evaluate(Reach(edge, sources, targets, None, sources.times), upward=False)
                rates[rows] += sums[:, 0]
        return kinds, rates

    def __call__(
        self,
        keys: list[int],
        samples: Sequence[Sample],
        children: Floats | None = None,
        tops: Sequence[RevealedTops] = (),
    ) -> torch.Tensor:
        """One value for each sample.

        Args:
            children: By event of the pooled samples, its number of children. With these, productivity
                factors are integrated out of the exposure, which learns far faster than holding them fixed.
            tops: By sample of a pattern. With these, the top rates learn from revealed events alone.
        """
        process, events, new = self.process, Pooled(samples), self.process.log_background.new_tensor
        start, opens, size = process.start, self.opens[keys], len(events.times)
        scored = (events.times >= opens[events.owner]) | (not self.windows[0].timed)
        if process.bounds.searched:  # As in the concave fit, an event at the very start only marks it.
            scored &= (events.times > 0) | (events.node < len(start.hidden))
        hidden = new(np.full(len(start.hidden), process.least_rate))
        rates = torch.cat([hidden, process.log_background.exp()])
        model = process.model() if start.population else start
        regions = [self.windows[key].region if start.spatial else None for key in keys]
        areas = np.array([area_under(model, None, region) if region else 1.0 for region in regions])
        intensity, expected, excited = self._kernels(model, keys, events)
        background = rates[torch.as_tensor(events.node)] * new(_density_at(model, "background", events))
        intensity = intensity + background
        total = -excited - new((events.durations - opens) * areas) * rates[len(start.tops) :].sum()
        if len(process.effect_units):
            shares = np.split(to_numpy(background / intensity), events.sizes.sum(axis=1).cumsum()[:-1])
            scores = np.array(list(map(partial(effect_scores, model), regions, samples, shares)))
            total = total + new(scores * process.effect_units) @ (process.effects - process.effects.detach())
        if self.design is not None:
            weights, design = process.log_weights.exp(), self.design
            rows = np.concatenate([np.arange(design.offsets[key], design.offsets[key + 1]) for key in keys])
            observed = np.flatnonzero(events.node >= len(start.hidden))
            rows = rows[np.lexsort((design.kinds[rows], events.owner[observed]))]
            own = weights[torch.as_tensor(design.columns)].index_select(
                0, torch.as_tensor(design.kinds[rows])
            )
            intensity = intensity + summed((new(design.values[rows]) * own).sum(1), observed, size)
            total = total - new(design.integrals[keys]) @ weights
        terms = new(scored & (events.node >= len(start.tops))) * intensity.log()
        exposure = -new(events.factors) * expected
        if children is not None and start.productivity:
            slot = np.array([[*start.productivity, node].index(node) for node in start.nodes])[events.node]
            own = torch.as_tensor(np.flatnonzero(scored & (slot < len(start.productivity))))
            shape = process.log_productivity.exp()[torch.as_tensor(slot)[own]]
            counts = new(children)[own]
            collapsed = (
                log_moment(shape, counts, expected[own], torch.special)
                - counts * new(events.factors)[own].log()
            )
            exposure = exposure.index_put((own,), collapsed)
        return total + events.by_sample(terms + exposure) + self._tops(model, events, scored, opens, tops)

    def _tops(
        self, model: DNSP, events: Pooled, scored: np.ndarray, opens: Floats, revealed: Sequence[RevealedTops]
    ) -> torch.Tensor:
        process, new, tops = self.process, self.process.log_background.new_tensor, len(self.process.tops)
        counts, own = np.zeros((len(opens), tops)), scored & (events.node < tops)
        np.add.at(counts, (events.owner[own], events.node[own]), 1)
        areas, log_densities = events.areas, np.zeros(len(opens))
        if model.population:
            areas = np.array([WeightedRegion(box, model.density_of("causes")).area for box in events.domains])
            np.add.at(log_densities, events.owner[own], np.log(_density_at(model, "causes", events)[own]))
        exposure = ((events.durations - opens) * areas)[:, None]
        if revealed:
            counts, exposure = np.swapaxes(revealed, 0, 1)
        expected = new(exposure) * process.log_top_rate.exp()
        with_law = log_moment(1 + process.log_excess_shape.exp(), new(counts), expected, torch.special)
        has_law = new([top.shape is not None for top in process.tops]).bool()
        by_top = torch.where(has_law, with_law, -expected) + new(counts) * process.log_top_rate
        return by_top.sum(1) + new(log_densities)

    def _find_history(self, key: int) -> tuple[Floats, Integers, Floats]:
        whole = self.windows[key].with_history()  # Events trigger others across a gap too.
        events = whole.part(max(len(whole) - len(self.windows[key]) - HISTORY, 0), len(whole))
        magnitudes = np.full(len(events), np.nan) if events.magnitudes is None else events.magnitudes
        return events.times - self.starts[key], events.type_indices(self.process.start.observed), magnitudes

    def _observed_parents(self, keys: list[int], edge: Edge, nudge: float) -> Group:
        """The parents within reach of each window or in it. Their `positions` are their samples."""
        start, columns = self.process.start, []
        for sample, key in enumerate(keys):
            if self._in_space is None:
                times, kinds, magnitudes = self._with_history(key)
                weights = kinds == start.observed.index(edge.parent)
                places: Floats = np.empty((len(times), 0))
            else:
                field, layout = self._in_space.field, self._in_space
                past = slice(layout.first_rows[layout.owners[key]], layout.end_rows[key])
                times, kinds = field.logs.times[past] - self.starts[key], field.logs.kinds[past]
                magnitudes, places = field.logs.magnitudes[past], field.logs.places[past]
                weights = field.weights(replace(edge, magnitude_exponent=0.0))[past]
            rows = np.flatnonzero((weights > 0) & (times > -edge.reach))
            by_magnitude = start.parent_weights(
                kinds[rows], magnitudes[rows], edge.magnitude_exponent + nudge
            )
            columns.append(
                (times[rows], weights[rows] * by_magnitude, np.full(len(rows), sample), places[rows])
            )
        times, weights, owner, places = map(np.concatenate, zip(*columns, strict=True))
        return Group(times, weights, np.searchsorted(owner, np.arange(len(keys) + 1)), owner, places.T.copy())

    def _kernels(
        self, model: DNSP, keys: list[int], events: Pooled
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """By event, the edges' intensity and its expected children; by sample, the expected excited ones."""
        process, size, opens = self.process, len(events.times), self.opens[keys]
        edges, nodes = process.learned_edges(), process.start.nodes
        log_kernels: torch.Tensor = process.log_kernels

        def reach(edge: Edge, nudge: float = 0.0) -> Reach:
            if edge.parent in process.start.hidden:
                sources = events.group(nodes.index(edge.parent), weighted=True)
                owner = events.owner[sources.positions]
            else:
                sources = self._observed_parents(keys, edge, nudge)
                owner = sources.positions
            youngest = opens[owner] - sources.times
            targets = events.group(nodes.index(edge.child), weighted=False)
            oldest = events.durations[owner] - sources.times
            regions: Sequence[Any] = [self.windows[key].region for key in keys]
            if edge.child in process.start.hidden:
                regions = events.domains
            elif model.population and edge.parent in model.hidden:
                regions = [weighted(model, "children", region) for region in regions]
            elif process.start.whole_plane and edge.parent in process.start.observed:
                regions = ()
            return Reach(edge, sources, targets, youngest if (youngest > 0).any() else None, oldest, regions)

        def totals(reaches: list[Reach], log_kernels: torch.Tensor, *, by_sample: bool) -> list[torch.Tensor]:
            sums, masses = kernel_sums(reaches, log_kernels, upward=False)
            if by_sample:
                masses = masses * masses.new_tensor(
                    np.concatenate([[], *(r.sources.weights for r in reaches)])
                )
            intensity = summed(sums, positions_of([r.targets for r in reaches]), size)
            return [
                intensity,
                summed(masses, positions_of([r.sources for r in reaches]), len(keys) if by_sample else size),
            ]

        split = len(process.start.hidden_edges)
        intensity, expected = totals(
            [reach(edge) for edge in edges[:split]], log_kernels[:split], by_sample=False
        )
        intensity = intensity * intensity.new_tensor(_density_at(model, "children", events))
        if split == len(edges):
            return intensity, expected, intensity.new_zeros(len(keys))
        extra, excited = totals([reach(edge) for edge in edges[split:]], log_kernels[split:], by_sample=True)
        for row, exponent in zip(process.weighted, process.magnitude_exponents, strict=True):
            here, there = reach(edges[row]), reach(edges[row], STEP)
            slopes = here.sources._replace(weights=(there.sources.weights - here.sources.weights) / STEP)
            by_exponent = totals(
                [here._replace(sources=slopes)], log_kernels[row : row + 1].detach(), by_sample=True
            )
            change = exponent - exponent.detach()
            extra, excited = extra + change * by_exponent[0], excited + change * by_exponent[1]
        return intensity + extra, expected, excited
