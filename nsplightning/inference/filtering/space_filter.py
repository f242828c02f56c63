"""Running the filter in space from Python, and drawing what its hidden events go on to beget."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from nsplightning.errors import require_memory
from nsplightning.events import Region
from nsplightning.inference.encoding import populated_rates
from nsplightning.inference.filtering.in_space import Run, fill_expected, observe, pass_time
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.revealed import Revealed, revealed_of
from nsplightning.inference.hidden.state import FLOOR, Sample, State
from nsplightning.inference.mcmc.forest import POINT, STEP
from nsplightning.model import DNSP
from nsplightning.model.draws import Draws
from nsplightning.model.laws import draw_factors
from nsplightning.model.plane import weighted
from nsplightning.numerics.arrays import Floats, Integers, Records
from nsplightning.numerics.random import RngState

MEMBER = np.dtype(
    [
        *POINT,
        ("number", "i8"),
        ("parent", "i8"),
        *((name, "f8") for name in ("children", "expected", "reach", "precision", "centre_x", "centre_y")),
    ]
)
EVENT = np.dtype([*POINT, ("known", "f8")])
FORGOTTEN = 1e-4  # A hidden event is forgotten once it has had all but this share of its descendants.
LEAST_POOL, FIRST_ROOM = 64, 32


class Terms(NamedTuple):
    """By event, without the integrals of the predictable rates."""

    total: Floats
    time: Floats  # the part that is of the time and the type
    effective: Floats  # particles
    survival: Floats  # the part that is of the wait before the event


def _fading_ages(revealed: Revealed) -> Floats:
    weighted = revealed.expected * revealed.plane.fields[:, ::4, ::4].mean(axis=(1, 2))[:, None]
    rows = [terms.sum(axis=0) for terms in np.split(weighted, revealed.first_term[1:])[:-1]]
    return revealed.grid.ages()[[np.argmax(row >= (1 - FORGOTTEN) * row[-1]) for row in rows]]


class SpaceFilter:
    """Times count from the filter's start. A pattern's end is at 1.

    With several types, the time part shares the hidden events' hazard among them by their long-run rates.
    """

    def __init__(
        self, model: DNSP, region: Region, particles: int, rng: RngState, *, timed: bool = True
    ) -> None:
        self.model, self.region, self.now = model, region, 0.0
        graph, revealed = graph_of(model, region), revealed_of(model, region, True)
        graph = graph._replace(plane=graph.plane._replace(timed=timed))  # A model with no edge suits either.
        size, rates = particles if model.hidden else 1, model.steady_rates()
        self._mean_background = graph.nodes["rate"][graph.hidden :]
        self.background = self._mean_background * weighted(model, "background", region).area
        caused = Counter[str]()
        for edge in model.hidden_edges:
            caused[edge.child] += rates[edge.parent] * edge.p  # type: ignore[assignment]
        self._shares = np.array([caused[kind] for kind in model.observed], float)
        self._shares /= self._shares.sum() or 1.0
        # Saved streams do not say which of several Gaussian edges a child took, so their ends never move.
        plain = {(e.parent, e.child, e.spread) for e in model.hidden_edges if e.spread_family == "gaussian"}
        pairs = Counter((parent, child) for parent, child, _ in plain)
        stuck = {node for pair, count in pairs.items() if count > 1 for node in pair}
        require_memory("The number of particles (num_samples)", size, FIRST_ROOM * MEMBER.itemsize)
        pool = max(size, LEAST_POOL)
        self.run = Run(
            graph,
            State.holding(graph, Sample.pack([np.empty((0, 3))] * len(model.nodes), 0.0), 1),
            revealed,
            _fading_ages(revealed),
            np.array([node not in stuck for node in model.hidden], int),
            members=np.zeros((size, FIRST_ROOM), MEMBER),
            count=np.zeros(size, int),
            top_count=np.zeros((size, graph.tops)),
            weight=np.full(size, 1 / size),
            exposure=np.zeros(graph.tops),
            hazard=np.zeros(size),
            pool=np.zeros(pool, STEP),
            sums=np.zeros(pool),
            path=np.zeros(graph.hidden + 2, STEP),
            copies=np.zeros(size, int),
            serial=np.zeros(1, int),
            rng=rng,
        )

    def observe(
        self, keys: Floats, kinds: Integers, places: Floats, rates: Floats, ground_rates: Floats
    ) -> Terms:
        """Take in events with their predictable rates, as `Encoded` has them. A pattern's keys are its x."""
        events, fit = np.empty(len(keys), EVENT), np.empty((len(keys), 4))
        events["node"] = kinds + len(self.model.hidden)
        events["time"] = keys
        events["x"], events["y"] = places.T
        if self.model.population:
            rates = populated_rates(self.model, kinds, places, rates)
        events["known"] = np.maximum(self._mean_background[kinds] + rates, FLOOR)
        self._take(events, fit)
        times = np.append(self.now, keys if self.run.graph.plane.timed else np.ones(len(keys)))
        self.now, (survival, hazard, intensity, effective) = float(times[-1]), fit.T
        survival = survival - self.background.sum() * np.diff(times)
        ground = np.maximum(self.background[kinds] + ground_rates + self._shares[kinds] * hazard, FLOOR)
        intensity = intensity * self.model.density_of("children").at(places)
        return Terms(survival + np.log(intensity), survival + np.log(ground), effective, survival)

    def _take(self, events: Records, fit: Floats) -> None:
        taken = 0
        while (taken := taken + observe(self.run, events[taken:], fit[taken:])) < len(events):
            self.run = self.run._replace(members=np.hstack([self.run.members] * 2))

    def _pass_time(self) -> float:
        return pass_time(self.run, self.now)

    def wait(self, time: float) -> float:
        """Take in that nothing happened until then. Return its log chance, apart from predictable rates."""
        gap, self.now = time - self.now, float(time)
        return self._pass_time() - float(self.background.sum()) * gap

    def rates_now(self) -> Floats:
        """By type, over the whole region: the background's and the hidden events'. It changes nothing."""
        return self.background + self._shares * self._hazard_now()

    def _hazard_now(self) -> float:
        run = self.run
        twin = run._replace(**{name: getattr(run, name).copy() for name in self.arrays()})
        pass_time(twin, np.nextafter(self.now, np.inf))
        run.state.window[1] = self.now
        return float(twin.weight @ twin.hazard)

    def active_probability(self) -> float:
        """The chance that some revealed event has a further observed descendant."""
        run = self.run
        owners, slots = np.nonzero(np.arange(run.members.shape[1]) < run.count[:, None])
        members, log_silence = run.members[owners, slots], np.zeros(len(run.weight))
        for index, node in enumerate(self.model.hidden):
            is_own = members["node"] == index
            own, ever = members[is_own], np.empty(is_own.sum())
            points = np.column_stack([own["time"], own["x"], own["y"]])
            fill_expected(run.revealed, index, points, self.now + run.fades[index], ever)
            hazards = np.maximum(ever - own["expected"], 0.0)
            if shape := self.model.productivity.get(node):  # Its factor has a Gamma law.
                hazards = (shape + own["children"]) * np.log1p(hazards / (shape + own["expected"]))
            log_silence -= np.bincount(owners[is_own], hazards, len(run.weight))
        return float(np.clip(1 - np.average(np.exp(log_silence), weights=run.weight), 0.0, 1.0))

    def arrays(self) -> dict[str, Any]:
        """With `now`, all that changes."""
        names = ("members", "count", "top_count", "weight", "exposure", "hazard", "serial", "rng")
        return {name: getattr(self.run, name) for name in names}

    def restore(self, now: float, arrays: dict[str, Any]) -> None:
        self.run = self.run._replace(members=np.array(arrays["members"], MEMBER))
        for name, array in self.arrays().items():
            array[...] = arrays[name]
        self.now = self.run.state.window[1] = now

    def draw_descendants(self, rng: np.random.Generator, horizon: float, paths: int) -> Draws:
        """The observed children that hidden events have in the region within a horizon, on so many paths.

        Each path takes a particle's revealed events, draws the barren ones, and lets all of them run on.
        """
        model, run, now = self.model, self.run, self.now
        chosen = rng.choice(len(run.weight), paths, p=run.weight / run.weight.sum())
        owner, slot = np.nonzero(np.arange(run.members.shape[1]) < run.count[chosen, None])
        members, domain = run.members[chosen[owner], slot], weighted(model, "causes", self.region)
        thinning = weighted(model, "children", self.region)
        # A row for each event: time, x, y and path.
        found = {node: [np.empty((0, 4))] for node in model.nodes}
        for index, node in enumerate(model.hidden):
            if node in model.tops:
                law, begin = model.tops[node], max(now - run.fades[index], 0.0)
                rate: Any = law.mean
                if law.shape is not None:
                    shape = law.shape + run.top_count[chosen, index]
                    rate = rng.gamma(shape) / (law.shape / law.mean + run.exposure[index])
                path = np.repeat(
                    np.arange(paths), rng.poisson(rate * domain.area * (now + horizon - begin), paths)
                )
                times = rng.uniform(begin, now + horizon, len(path))
                found[node].append(np.column_stack([times, domain.draw(rng, len(path)), path]))
            rows, alpha = np.concatenate(found[node]), model.productivity.get(node)
            factors, expected = draw_factors(alpha, rng, len(rows)), np.empty(len(rows))
            fill_expected(run.revealed, index, rows, now, expected)
            kept = (rows[:, 0] >= now) | (rng.exponential(size=len(rows)) >= factors * expected)
            own = members[members["node"] == index]
            known = np.column_stack([own["time"], own["x"], own["y"], owner[members["node"] == index]])
            sizes = (
                np.ones(len(own))
                if alpha is None
                else rng.gamma(alpha + own["children"]) / (alpha + own["expected"])
            )
            rows, factors = np.concatenate([rows[kept], known]), np.concatenate([factors[kept], sizes])
            for edge in (edge for edge in model.hidden_edges if edge.parent == node):
                least = np.maximum(now - rows[:, 0], 0.0) * (edge.child in model.observed)
                most = now + horizon - rows[:, 0]
                sizes = factors * (thinning.highest if edge.child in model.observed else 1.0)
                counts = rng.poisson(sizes * np.maximum(edge.integral(most) - edge.integral(least), 0.0))
                parent = np.repeat(np.arange(len(rows)), counts)
                children = rows[parent]
                children[:, 0] += edge.draw_delays_between(rng, least[parent], most[parent])
                children[:, 1:3] += edge.draw_offsets(rng, len(parent))
                found[edge.child].append(children)
        seen = [np.concatenate(found[kind]) for kind in model.observed]
        rows, kinds = np.concatenate(seen), np.repeat(np.arange(len(seen)), list(map(len, seen)))
        inside = thinning.keeps(rng, rows[:, 1:3])
        rows = rows[inside]
        return Draws(rows[:, 3].astype(int), rows[:, 0], kinds[inside], rows[:, 1:3])
