"""What the two variational posteriors share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from nsplightning.errors import InputError
from nsplightning.inference.gradients.parameters import log_parameter, to_numpy
from nsplightning.inference.hidden.graph import Graph, graph_of
from nsplightning.inference.hidden.state import Sample
from nsplightning.inference.mcmc.chain import require_usap_fits
from nsplightning.inference.variational.informed import ModelTerms, model_terms_of
from nsplightning.inference.variational.lone import lone_shares
from nsplightning.inference.variational.upward import Upward, mirrored, needs_informing
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats, Integers

LEAST_LEFT = 0.01  # of the mirrored kernels' mass, since training could not make them grow from none
FIRST_LONE_ODDS = 1e4  # A plain family has a parent. One sample in 100 without it can double the mean wait.


class VariationalPosterior(torch.nn.Module):
    """Poisson processes that run upward from the observed events and backward in time.

    One fits any model with the graph that it was built for. It starts near that model's mirror image.

    Attributes:
        is_informed: Whether it also reads the model's predictable rates, productivity and region.
    """

    method: str
    has_lone_causes: torch.Tensor

    def __init__(self, model: DNSP, informed: bool) -> None:
        super().__init__()
        if self.method == "usap":
            require_usap_fits(model)
        self._model, self.graph = model, graph_of(model)
        self.is_informed = informed and needs_informing(model)
        base, self._edges = mirrored(model, is_informed=self.is_informed)
        self.log_base = log_parameter(base)
        if self.is_informed:
            self._start_lone_causes(model)

    def _start_lone_causes(self, model: DNSP) -> None:
        """Lone causes start at their full intensity. The mirrored kernels keep the share that overlaps."""
        shares = np.array(lone_shares(model))
        self.register_buffer("has_lone_causes", torch.as_tensor(shares > 0))
        self.log_lone_odds = log_parameter(np.full(len(shares), FIRST_LONE_ODDS))
        left = dict(zip(model.hidden, np.maximum(1 - shares, LEAST_LEFT).tolist(), strict=True))
        self._edges = [replace(edge, p=edge.p * left[edge.parent]) for edge in self._edges]

    def _lone_shares(self) -> torch.Tensor:
        return self.log_lone_odds.sigmoid() * self.has_lone_causes

    def _informed_terms(
        self, samples: Sequence[Sample], graphs: Sequence[Graph] | None
    ) -> tuple[Floats, torch.Tensor, torch.Tensor]:
        """By event, the weight of its kernels and the intensity besides kernels; by sample, its integral.

        In space, that integral leaves out the childless events, which no parameter changes.
        """
        new, hidden, base = self.log_base.new_tensor, self.graph.hidden, self.log_base.exp()
        if graphs is None and not self._model.spatial:
            graphs = [self.graph] * len(samples)
        terms, shares = ModelTerms.none(samples, hidden), torch.ones_like(base)
        if self.is_informed and graphs is not None:
            terms = model_terms_of(samples, graphs, to_numpy(self.has_lone_causes).astype(float))
            shares = shares if self._model.spatial else self._lone_shares()
        sizes: Integers = np.diff(np.array([sample.offsets for sample in samples]))
        node = np.repeat(np.arange(sizes.size) % sizes.shape[1], sizes.ravel())
        # An intensity of 1 leaves nothing of the observed events in the logarithm.
        ones = base.new_ones(sizes.shape[1] - hidden)
        intensity = torch.cat([base, ones])[node] + torch.cat([shares, ones])[node] * new(terms.intensity)
        volumes = [sample.duration * (sample.domain.area if sample.domain else 1.0) for sample in samples]
        return terms.weights, intensity, new(volumes) * base.sum() + new(terms.masses) @ shares

    def log_prob(self, samples: Sequence[Sample], graphs: Sequence[Graph] | None = None) -> torch.Tensor:
        """log q(hidden | observed) of each sample. Internal to training.

        Args:
            graphs: By sample, of the present model in its region. By default the model is the one that this
                was built for, and in space, childless events are left to the base rate.
        """
        raise NotImplementedError

    def _upward(self, model: DNSP) -> Upward:
        raise NotImplementedError

    def upward(self, model: DNSP) -> Upward:
        """The present parameters, as the compiled samplers read them. Internal."""
        own = self._model
        has_same_nodes = (model.nodes, model.spatial, model.timed) == (own.nodes, own.spatial, own.timed)
        if has_same_nodes and _links_of(model) == _links_of(own):
            upward = self._upward(own)
        elif has_same_nodes and _edges_of(model) == _edges_of(own):
            upward = self._upward(model)  # Parallel edges share a link only while their spreads are equal.
        else:
            raise InputError(
                f"This {self.method.upper()} does not fit this model's graph. Use the one trained with it."
            )
        if not self.is_informed:
            return upward
        return upward._replace(is_informed=True, lone_shares=to_numpy(self._lone_shares().double()))


def _links_of(model: DNSP) -> object:
    return graph_of(model).links[["parent", "child"]].tolist()


def _edges_of(model: DNSP) -> object:
    return [(edge.parent, edge.child, len(edge.gaussians())) for edge in model.edges_downward()]
