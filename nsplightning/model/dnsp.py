"""The deep Neyman-Scott process, and the Poisson and Hawkes processes that it contains."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from nsplightning.errors import InputError
from nsplightning.events import EventSequence, Region
from nsplightning.events.units import When
from nsplightning.files import write_json
from nsplightning.model import oracle, simulation, storage
from nsplightning.model.graph import ModelGraph
from nsplightning.model.kernels import Floats


class DNSP(ModelGraph):
    """Top nodes are Poisson processes, and every event has children along its node's edges.

    Hidden nodes may form any acyclic graph, or be absent. Observed types may excite each other and
    themselves. Parallel edges add. Treat a model as immutable: tables computed from it are cached.

    Args:
        productivity: By hidden node, α. Each of its events multiplies p by its own Gamma(α, α) factor.
        terms: Any `Term`, such as a `Cycle`. `Map` and `RunningMap` need space, and `Renewal` time alone.
        magnitudes: By observed type. Edges with a `magnitude_exponent` need their parent's.
        lead_in: The hidden layers of a window begin so many events back in its history.
        support: By name in `PARTS` or a term's `part`, the number of events that its rate was learned from.
            Forecasts allow for the uncertainty that this leaves.
        region: In space, where it was learned, and where it simulates unless told otherwise.
        crowding: In space, what the `classes` of edges refer to.
        whole_plane: Integrate excitation over the whole plane, as the EarthquakeNPP benchmark does. The
            likelihood then pays for children outside the region too, which can only lower it.
        projection: If it was learned from degrees, the way between those and its x and y.
        population: In space, a density that the background and the hidden causes follow. It needs a `region`.
        timed: False makes a model in space with no edges one of patterns. Edges say so themselves.

    Attributes:
        hidden: The hidden nodes, parents before children.
        nodes: `hidden`, then `observed`.
        hidden_edges: The edges from hidden nodes.
        excitation: The edges from observed types.
        spatial: Whether events have places. Rates are then for each unit of area.
        timed: Whether they have times.
    """

    @classmethod
    def from_dict(cls, spec: Mapping[str, Any]) -> "DNSP":
        """Build a model from the contents of a `model.json`."""
        return cls(**storage.arguments_of(spec))

    def to_dict(self) -> dict[str, Any]:
        return storage.spec_of(self)

    @classmethod
    def load(cls, path: str | Path) -> "DNSP":
        try:
            model = cls.from_dict(json.loads(Path(path).read_bytes()))
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Pass the path of a model.json.") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not valid JSON ({error}). Fix it, or pass a model.json.") from None
        model.warn_if_supercritical()
        return model

    def save(self, path: str | Path) -> None:
        write_json(path, self.to_dict())

    def simulate(
        self,
        end: When = None,
        start: When = 0.0,
        seed: int = 0,
        name: str = "",
        *,
        region: Region | None = None,
    ) -> EventSequence:
        """Draw the observed events on a window, in a region, or both. With no time, they are a pattern."""
        return simulation.simulate(self, start, end, seed, name, region).events

    def simulate_with_hidden(
        self,
        end: When = None,
        start: When = 0.0,
        seed: int = 0,
        name: str = "",
        *,
        region: Region | None = None,
    ) -> tuple[EventSequence, dict[str, Floats]]:
        """Also each hidden node's times; or in space, a row for each event: its time if any, x and y."""
        return simulation.simulate(self, start, end, seed, name, region)[:2]

    def log_joint(
        self,
        events: EventSequence,
        hidden: Mapping[str, ArrayLike],
        factors: Mapping[str, ArrayLike] | None = None,
    ) -> float:
        """log p(observed events, hidden events), with any Gamma law of a top rate integrated out.

        This is the plain formula, which takes time in proportion to parents × children. The window's history
        drives excitation and renewal, and has no hidden events.

        Args:
            hidden: As `simulate_with_hidden` gives them. In space, top events count as far as they can have
                descendants in the region.
            factors: By node with a productivity, each event's factor, whose density is then included.
                Without them, the result is conditional on factors of 1.
        """
        return oracle.log_joint(self, events, hidden, factors or {})

    def __repr__(self) -> str:
        return f"DNSP.from_dict({self.to_dict()})"
