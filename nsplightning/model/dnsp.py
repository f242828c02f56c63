"""The deep Neyman-Scott process: its graph, its parameters and `model.json`."""

import graphlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsplightning.errors import InputError
from nsplightning.events import EventSequence, require_sequence
from nsplightning.files import check_format_version, write_json
from nsplightning.model.kernels import Edge

FORMAT_VERSION = 1
MAX_SIMULATED_EVENTS = 50_000_000


@dataclass(frozen=True)
class GammaRate:
    """A Gamma law from which each sequence draws its own top rate."""

    shape: float
    rate: float


class DNSP:
    """Top nodes are Poisson processes, and every event begets children along its node's edges.

    Any acyclic graph is allowed. Treat a model as immutable: tables computed from it are cached.

    Attributes:
        hidden: The hidden nodes, parents before children.
        nodes: `hidden`, then `observed`.
    """

    def __init__(
        self,
        observed: Iterable[str],
        top_rate: Mapping[str, float | GammaRate],
        edges: Iterable[Edge],
        background: Mapping[str, float] | None = None,
        time_unit: str | None = None,
    ) -> None:
        self.observed = tuple(observed)
        self.top_rate = dict(top_rate)
        self.edges = tuple(edges)
        self.background = dict(background or {})
        self.time_unit = time_unit
        self._check_numbers()
        self.hidden = self._sort_hidden()
        self.nodes = self.hidden + self.observed
        self._check_graph()

    def _check_numbers(self) -> None:
        for edge in self.edges:
            for key in ("p", "k", "scale"):
                _require_above(f"{key} of the edge {edge.parent!r} -> {edge.child!r}", getattr(edge, key), 0)
        for node, rate in self.top_rate.items():
            if isinstance(rate, GammaRate):
                # With a shape of 1 or less, the mean wait for the first top event is infinite.
                _require_above(f"The Gamma shape of {node!r}", rate.shape, 1)
                _require_above(f"The Gamma rate of {node!r}", rate.rate, 0)
            else:
                _require_above(f"The top rate of {node!r}", rate, 0)
        for node, rate in self.background.items():
            if rate != 0:
                _require_above(f"The background of {node!r}", rate, 0)

    def _sort_hidden(self) -> tuple[str, ...]:
        sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter(dict.fromkeys(self.top_rate, ()))
        ends = [name for edge in self.edges for name in (edge.parent, edge.child)]
        for name in (*self.observed, *self.top_rate, *ends):
            if not isinstance(name, str):
                raise InputError(f"The node name {name!r} is not text. Put it in quotes.")
        for edge in self.edges:
            sorter.add(edge.child, edge.parent)
        try:
            return tuple(node for node in sorter.static_order() if node not in self.observed)
        except graphlib.CycleError as error:
            cycle = " -> ".join(error.args[1])
            raise InputError(f"The graph has the cycle {cycle}. Remove one of those edges.") from None

    def _check_graph(self) -> None:
        parents, children = {e.parent for e in self.edges}, {e.child for e in self.edges}
        observed, tops, hidden = set(self.observed), set(self.top_rate), set(self.hidden)
        if not observed or not tops:
            raise InputError("A model needs at least one observed type and one node in top_rate.")
        pairs = [(e.parent, e.child) for e in self.edges]
        with_background = {node for node, rate in self.background.items() if rate > 0}
        faults: list[tuple[set[Any], str]] = [
            ({n for n in observed if self.observed.count(n) > 1}, "is listed twice in observed. Remove one"),
            ({pair for pair in pairs if pairs.count(pair) > 1}, "has two edges. Remove one"),
            (observed & (parents | tops), "is observed, so it cannot be a parent. Add a hidden node"),
            (tops & children, "is in top_rate and has a parent. Remove the rate or the edge"),
            (hidden - children - tops, "has no parent. Give it an edge or a top_rate"),
            (hidden - parents, "has no children. Give it an edge, or list it in observed"),
            (set(self.background) - observed, "has a background but is not observed. Check its spelling"),
            (observed - children - with_background, "can never occur. Give it an edge or a background"),
        ]
        for names, cause in faults:
            if names:
                raise InputError(f"In the model, {min(names)!r} {cause}.")

    @classmethod
    def from_dict(cls, spec: Mapping[str, Any]) -> "DNSP":
        """Build a model from the contents of a `model.json`."""
        if isinstance(spec, Mapping):
            check_format_version(spec.get("format_version", 1), FORMAT_VERSION, "The model")
        optional = ("background", "time_unit", "format_version")
        _require_keys("The model", spec, ("observed", "top_rate", "edges"), optional)
        for key, kind in (("observed", list), ("edges", list), ("top_rate", dict), ("background", dict)):
            value = spec.get(key, {})
            if not isinstance(value, (list, tuple) if kind is list else Mapping):
                raise InputError(f"The model's {key} is {value!r}. Write it as a {kind.__name__}.")
        for index, edge in enumerate(spec["edges"]):
            _require_keys(f"Edge {index}", edge, ("parent", "child", "p", "k", "scale"))
        top_rate = dict(spec["top_rate"])
        for node, rate in top_rate.items():
            if isinstance(rate, Mapping):
                _require_keys(f"The top rate of {node!r}", rate, ("shape", "rate"))
                top_rate[node] = GammaRate(**rate)
        edges = [Edge(**edge) for edge in spec["edges"]]
        return cls(spec["observed"], top_rate, edges, spec.get("background"), spec.get("time_unit"))

    def to_dict(self) -> dict[str, Any]:
        spec: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "observed": list(self.observed),
            "top_rate": {n: asdict(r) if isinstance(r, GammaRate) else r for n, r in self.top_rate.items()},
            "edges": [asdict(edge) for edge in self.edges],
        }
        if self.background:
            spec["background"] = dict(self.background)
        if self.time_unit:
            spec["time_unit"] = self.time_unit
        return spec

    @classmethod
    def load(cls, path: str | Path) -> "DNSP":
        try:
            return cls.from_dict(json.loads(Path(path).read_bytes()))
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Pass the path of a model.json.") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except ValueError as error:
            raise InputError(f"{path} is not valid JSON ({error}). Fix it, or pass a model.json.") from None

    def save(self, path: str | Path) -> None:
        write_json(path, self.to_dict())

    def mean_rates(self) -> dict[str, float]:
        """Each node's expected number of events in a unit of time, far from the window's start."""
        rates = {node: self.background.get(node, 0.0) for node in self.nodes}
        for node, rate in self.top_rate.items():
            rates[node] = rate.shape / rate.rate if isinstance(rate, GammaRate) else rate
        for edge in self._edges_downward():
            rates[edge.child] += rates[edge.parent] * edge.p
        return rates

    def _edges_downward(self) -> list[Edge]:
        return sorted(self.edges, key=lambda edge: self.nodes.index(edge.parent))

    def simulate(self, end: float, start: float = 0.0, seed: int = 0, name: str = "") -> EventSequence:
        """Draw the observed events on a window."""
        return self.simulate_with_hidden(end, start, seed, name)[0]

    def simulate_with_hidden(
        self, end: float, start: float = 0.0, seed: int = 0, name: str = ""
    ) -> tuple[EventSequence, dict[str, NDArray[np.float64]]]:
        """Draw the observed events on a window, and the times of each hidden node."""
        duration = EventSequence([], [], end, start).duration
        expected = duration * sum(self.mean_rates().values())
        if expected > MAX_SIMULATED_EVENTS:
            raise InputError(
                f"That window would hold about {expected:.3g} events; the limit is "
                f"{MAX_SIMULATED_EVENTS:,}. Shorten it, and check that it is in the model's time unit."
            )
        rng = np.random.default_rng(seed)
        times = {}
        for node in self.nodes:
            rate = self.top_rate.get(node, self.background.get(node, 0.0))
            if isinstance(rate, GammaRate):
                rate = rng.gamma(rate.shape, 1 / rate.rate)
            times[node] = rng.uniform(start, end, rng.poisson(rate * duration))
        for edge in self._edges_downward():
            parents = np.repeat(times[edge.parent], rng.poisson(edge.p, len(times[edge.parent])))
            children = parents + edge.scale * rng.weibull(edge.k, len(parents))
            children = np.maximum(children, np.nextafter(parents, np.inf))
            times[edge.child] = np.concatenate([times[edge.child], children[children <= end]])
        observed = np.concatenate([times[node] for node in self.observed])
        types = np.repeat(self.observed, [len(times[node]) for node in self.observed])
        order = np.argsort(observed, kind="stable")
        events = EventSequence(observed[order], types[order], end, start, name)
        return events, {node: np.sort(times[node]) for node in self.hidden}

    def log_joint(self, events: EventSequence, hidden: Mapping[str, ArrayLike]) -> float:
        """log p(observed events, hidden events), with any Gamma law integrated out.

        This is the plain formula, which takes time in proportion to parents × children.
        """
        require_sequence(events)
        _require_keys("hidden", hidden, self.hidden)
        kinds = events.type_indices(self.observed)
        times = {node: np.asarray(hidden[node], dtype=np.float64) for node in self.hidden}
        times |= {node: events.times[kinds == index] for index, node in enumerate(self.observed)}
        total = 0.0
        for node, own in times.items():
            rate = self.top_rate.get(node, self.background.get(node, 0.0))
            if isinstance(rate, GammaRate):
                shape = rate.shape + len(own)
                total += math.lgamma(shape) - math.lgamma(rate.shape) + rate.shape * math.log(rate.rate)
                total -= shape * math.log(rate.rate + events.duration)
                continue
            intensity = np.full(len(own), float(rate))
            total -= rate * events.duration
            for edge in (edge for edge in self.edges if edge.child == node):
                for parent in times[edge.parent]:
                    intensity += edge.intensity(own - parent)
                total -= edge.integral(events.end - times[edge.parent]).sum()
            with np.errstate(divide="ignore"):
                total += np.log(intensity).sum()
        return float(total)

    def __repr__(self) -> str:
        return f"DNSP.from_dict({self.to_dict()})"


def _require_above(what: str, value: Any, bound: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not bound < float(value) < math.inf:
        raise InputError(f"{what} is {value!r}. It must be a finite number above {bound}.")


def _require_keys(what: str, spec: Any, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> None:
    known = ", ".join(required + optional)
    if not isinstance(spec, Mapping):
        raise InputError(f"{what} is {spec!r}. It must be an object with the keys {known}.")
    for key in spec:
        if key not in required + optional:
            raise InputError(f"{what} has the unknown key {key!r}. The keys are {known}.")
    for key in required:
        if key not in spec:
            raise InputError(f"{what} lacks the key {key!r}. Add it.")
