"""The predictable candidates in space and time: maps, and excitation with its crowding."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from nsplightning.events import EventSequence, Splits
from nsplightning.model import DNSP, Crowding, Edge, RunningMap
from nsplightning.training.population import population_of
from nsplightning.training.selection.background_density import FLAT, Smoothing, SpaceProblem
from nsplightning.training.selection.concave import BEST_OF_MANY, Basis
from nsplightning.training.selection.predictable import PredictableSearch, Proposals, latest
from nsplightning.training.selection.scales import least_spread
from nsplightning.training.selection.search import Candidate
from nsplightning.training.selection.triggering import varied
from nsplightning.training.settings import ModelOptions
from nsplightning.training.space_timeline import SpaceTimeline

FIT_EVENTS = 150_000  # Of more, a fit takes the latest, to bound its memory.
SPREAD_RATIO, SCALE_RATIO, MOST_RUNGS = 2.0, 4.0, 13  # coarser than in time, since every pair is a shape
MOST_SHAPES = 500  # With many types, the ladders get coarser.
CELL_EVENTS, OVERFITTED_NATS = (512, 128, 32, 8), 3.0  # ever finer maps, until one loses so much
SHARED_SHAPES = (1, 2, 4, 8, 16, 32)  # how many of the pooled fit's shapes the types may share
LEAST_SHAPE_EVENTS, MOST_VARIED = 0.5, 300  # Shapes that explain fewer, or rank lower, are not varied.
MEASURES = ((64, 2), (4096, 6))  # of crowding: the latest events, and the rank among them
FEW_KNOTS, MANY_KNOTS, MANY_EVENTS = (0.05, 0.5, 0.95), (0.02, 0.25, 0.5, 0.75, 0.98), 5000
POOLED = "any"


class SpaceTimeSearch(PredictableSearch):
    """Its problems have places.

    Args:
        routine: The bases that were chosen without the places, where a cycle is far quicker to find.
    """

    def __init__(self, splits: Splits, options: ModelOptions, routine: Sequence[Basis]) -> None:
        super().__init__(splits, options)
        self.routine, self.least_spread, region = routine, least_spread(splits), splits.train[0].region
        assert region is not None
        # Within one log, a delay near its whole length cannot be told from a trend. Running maps serve there.
        shortest, longest = self.scales.shortest, self.scales.longest_past
        longest = max(longest if self.scales.origin is None else longest / 10, 10 * shortest)
        self._spreads = partial(_ladder, self.least_spread, region.width / 4, SPREAD_RATIO)
        self._delays = partial(_ladder, shortest, longest, SCALE_RATIO)
        self.frame = self.frame.replace(
            region=region, whole_plane=options.has_whole_plane(splits), population=population_of(splits)
        )
        if options.excitation:
            self.frame = self.frame.replace(crowding=_crowding(self.frame, splits.train, self.least_spread))

    @cached_property
    def problem(self) -> SpaceProblem:
        return SpaceProblem(self.frame, self.blocks)

    @cached_property
    def training(self) -> SpaceProblem:
        return SpaceProblem(self.frame, latest(self.splits.train, FIT_EVENTS), self.problem.smoothing)

    @cached_property
    def final(self) -> SpaceProblem:
        """Training changes no predictable part in space, so the validation events may teach them too."""
        windows = latest([*self.splits.train, *self.splits.val], FIT_EVENTS)
        return SpaceProblem(self.frame, windows, self.problem.smoothing)

    def running_maps(self) -> Basis:
        return Basis("maps", [RunningMap("", 1.0, spread) for spread in self._spreads()])

    def edges(self, parents: Sequence[str], coarser: float = 1.0) -> list[Edge]:
        """Exponential delays times Gaussians."""
        count = len(parents) * len(self._spreads()) * len(self._delays())
        coarser *= max(math.sqrt(count / MOST_SHAPES), 1.0)
        grid = product(parents, self._spreads(coarser), self._delays(coarser))
        return [Edge(kind, "", 1.0, 1.0, scale, spread=spread) for kind, spread, scale in grid]

    def excitation(self, edges: Sequence[Edge]) -> Basis:
        """Each shape is taken to have had one more, childless parent. Of few, every type may use all."""
        allowed = self.is_parent[:, [self.splits.types.index(edge.parent) for edge in edges]]
        return Basis("excitation", edges, 1.0, allowed | (len(edges) <= MOST_SHAPES // 2))


def _ladder(least: float, most: float, ratio: float, coarser: float = 1.0) -> list[float]:
    count = min(math.ceil(math.log(max(most / least, 1.0), ratio)) + 1, MOST_RUNGS)
    return np.geomspace(least, max(most, least), max(round(count / coarser), min(count, 4))).tolist()


def with_places(candidate: Candidate) -> Candidate:
    """A candidate of the routine, whose bases were chosen without the places and are judged again."""

    def propose(search: SpaceTimeSearch) -> Proposals:
        if bases := [basis for basis in search.routine if basis.part == candidate.part]:
            yield [*search.chosen, *bases]

    margin = candidate.margin and candidate.margin._replace(nats=BEST_OF_MANY.nats)
    return candidate._replace(propose=propose, margin=margin)


def propose_maps(search: SpaceTimeSearch) -> Proposals:
    """Judged beside rough excitation, so that no burst passes for a lasting hot spot."""
    problem, splits, running = search.problem, search.splits, search.running_maps()
    controls, pilots, maps = list[Basis](), list[DNSP | None]([None]), list[Basis]()
    if search.options.excitation:
        pilot = problem.rough_fit([running, search.excitation(search.edges(splits.types, coarser=2.0))])
        if pilot.excitation:
            controls, pilots = [_used_shapes(search, pilot)], [None, pilot]
    if len({window.region for window in (*splits.train, *splits.val)}) == 1:
        tried = []
        for weigher in pilots:
            before = -np.inf
            for events in CELL_EVENTS:
                problem.use(Smoothing(events, search.least_spread, weigher))
                fixed = Basis("maps", [FLAT])
                tried.append((score := problem.score([*controls, fixed]).penalised, fixed, problem.smoothing))
                if score < before - OVERFITTED_NATS:
                    break
                before = score
        _, fixed, smoothing = max(tried, key=lambda row: row[0])
        maps = [fixed] if problem.improves([*controls, fixed], controls, BEST_OF_MANY) else []
        problem.use(smoothing if maps else None)
    if problem.improves([*controls, *maps, running], [*controls, *maps], BEST_OF_MANY):
        maps.append(running)
    if maps:
        yield [*search.chosen, *maps]


def propose_excitation(search: SpaceTimeSearch) -> Proposals:
    """Several types have too many pairs for all shapes, so fewer are tried too: those that all types use."""
    types, edges = search.splits.types, search.edges(search.splits.types)
    ladder = [search.excitation(edges)]
    if len(types) > 1:
        ladder.append(replace(ladder[0], allowed=np.equal.outer(types, [edge.parent for edge in edges])))
        frame = search.frame.replace(
            observed=[POOLED], background={POOLED: 1.0}, magnitudes={}, crowding=None
        )
        pooled, running = SpaceProblem(frame, _as_one_type(search.blocks)), search.running_maps()
        bases = [running, Basis("excitation", search.edges([POOLED]), 1.0)]
        if pooled.improves(bases, [running], BEST_OF_MANY):
            used = sorted(pooled.rough_fit(bases).excitation, key=lambda edge: -edge.p)
            for count in (count for count in SHARED_SHAPES if count < 2 * len(used)):
                shapes = [replace(e, parent=kind, child="", p=1.0) for kind in types for e in used[:count]]
                ladder.append(search.excitation(shapes))
    yield max(([*search.chosen, basis] for basis in ladder), key=lambda bases: search.score(bases).penalised)


def propose_crowding(search: SpaceTimeSearch) -> Proposals:
    """One measure after another, each of which splits the shapes in use into its classes."""

    def classed(count: int, edge: Edge) -> list[Edge]:
        return [replace(edge, classes=(*edge.classes, index)) for index in range(count)]

    if not search.frame.crowding or not any(basis.part == "excitation" for basis in search.chosen):
        return
    for distances in search.frame.crowding.distances:
        whole, used = search.chosen, _used_shapes(search, search.problem.rough_fit(search.chosen))
        # Leaving shapes out flatters a basis, so the rival loses them too.
        search.chosen = [*whole[:-1], used]
        yield [*whole[:-1], varied(search.frame, used, partial(classed, len(distances)))]
        if not search.verdicts[-1].is_taken:
            search.chosen = whole
            return


def _used_shapes(search: SpaceTimeSearch, model: DNSP) -> Basis:
    """The shapes that explain events in a fit, for the types that they do so for."""
    if not model.excitation:
        return search.chosen[-1]
    counts = np.array([search.problem.timeline.integrals(edge).sum() for edge in model.excitation])
    order = np.argsort(-counts)[: max(min((counts >= LEAST_SHAPE_EVENTS).sum(), MOST_VARIED), 1)]
    edges = [model.excitation[j] for j in order]
    allowed = np.array([[edge.child == kind for edge in edges] for kind in model.observed])
    basis = Basis("excitation", edges, allowed=allowed)
    return varied(search.frame, basis, lambda edge: [replace(edge, child="", p=1.0)])


def _as_one_type(windows: Sequence[EventSequence]) -> list[EventSequence]:
    """The same windows with their histories, and the type `POOLED`."""
    logs, pooled = dict[EventSequence, EventSequence](), []
    for window in windows:
        log, row = window.place_in_log()
        if log not in logs:
            logs[log] = log.without_history()
            logs[log].types = np.full(len(log), POOLED, object)
        pooled.append(logs[log].part(row, row + len(window), start=window.start, end=window.end))
    return pooled


def _crowding(frame: DNSP, windows: Sequence[EventSequence], least: float) -> Crowding | None:
    """Classes at quantiles of the gaps. A measure looks back over no more than a quarter of a log."""
    timeline, measures = SpaceTimeline(frame, windows), list[tuple[Any, ...]]()
    reaches = [min(reach, int(timeline.field.logs.sizes.max()) // 4) for reach, _ in MEASURES]
    if reaches[1] <= 2 * reaches[0]:  # The two would say the same.
        reaches.pop()
    for reach, (_, rank) in zip(reaches, MEASURES, strict=False):
        gaps = timeline.field.gaps(max(reach, rank), rank)[timeline.rows]
        if np.isfinite(gaps).any():
            knots = MANY_KNOTS if len(gaps) > MANY_EVENTS and not measures else FEW_KNOTS
            distances = np.unique(np.maximum(np.quantile(gaps[np.isfinite(gaps)], knots), least))
            if len(distances) > 1:
                measures.append((max(reach, rank), rank, distances.tolist(), gaps))
    if not measures:
        return None
    latests, ranks, all_distances, all_gaps = zip(*measures, strict=True)
    crowding = Crowding(latests, ranks, all_distances)
    table = crowding.table(list(np.ndindex(*map(len, all_distances))))
    return replace(crowding, shares=crowding.weights(np.column_stack(all_gaps), table).mean(axis=0).tolist())
