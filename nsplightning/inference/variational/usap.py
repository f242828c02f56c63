"""The upward self-attention process. `network.py` runs the same network in compiled code."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from nsplightning.errors import InputError, require_count
from nsplightning.inference.gradients.parameters import to_numpy
from nsplightning.inference.hidden.graph import Graph
from nsplightning.inference.hidden.state import Sample
from nsplightning.inference.variational.base import VariationalPosterior
from nsplightning.inference.variational.network import (
    GAP_FEATURES,
    K_RANGE,
    LOG_LIMIT,
    PANEL,
    SMALLEST_GAP,
    Network,
)
from nsplightning.inference.variational.tokens import Tokens, tokenise
from nsplightning.inference.variational.upward import Upward
from nsplightning.model import DNSP


class USAP(VariationalPosterior):
    """Between two child events, a hidden node's intensity is a base rate plus one backward Weibull kernel.

    One block of self-attention over the child events chooses each kernel.

    Args:
        model_size: The paper's d_M.
        hidden_size: The paper's d_H.
        head_size: The paper's d_k and d_v.
        span: An event attends to this many neighbours on each side, which keeps the cost linear.
        gap_features: Also show the network each event's gaps to its neighbours. The paper does not.
        informed: Beside predictable terms or with productivity, also read those parts of the model. The
            paper's posterior does not, and for the paper's models this changes nothing.
    """

    method = "usap"
    time_scale: torch.Tensor

    def __init__(
        self,
        model: DNSP,
        model_size: int = 32,
        hidden_size: int = 64,
        head_size: int = 8,
        heads: int = 4,
        span: int = 8,
        gap_features: bool = True,
        seed: int = 0,
        *,
        informed: bool = True,
    ) -> None:
        super().__init__(model, informed)
        require_count("span", span)
        require_count("heads", heads)
        for name, size in (
            ("model_size", model_size),
            ("hidden_size", hidden_size),
            ("head_size", head_size),
        ):
            if size < 4 or size % 4:
                raise InputError(f"USAP's {name} is {size}. Use a positive multiple of 4.")
        self.heads, self.head_size, self.span = heads, head_size, span
        graph = self.graph
        rate = graph.nodes["steady_rate"][graph.hidden :].sum()
        self.register_buffer("time_scale", torch.tensor(1 / rate if rate else 1.0, dtype=torch.float64))
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.gaps = nn.Linear(GAP_FEATURES, model_size, bias=False)
            self.identity = nn.Embedding(len(graph.nodes), model_size)
            self.query_norm = nn.LayerNorm(model_size)
            self.query = nn.Linear(model_size, heads * head_size, bias=False)
            self.key_value = nn.Linear(model_size, 2 * heads * head_size, bias=False)
            self.mix = nn.Linear(heads * head_size, model_size, bias=False)
            self.feed_norm = nn.LayerNorm(model_size)
            self.feed_in = nn.Linear(model_size, hidden_size)
            self.feed_out = nn.Linear(hidden_size, model_size)
            self.output = nn.Linear(model_size, 3 * max(graph.hidden, 1))
        self.gaps.requires_grad_(gap_features)
        self._start_near_mirror(model, gap_features)

    @torch.no_grad()
    def _start_near_mirror(self, model: DNSP, gap_features: bool) -> None:
        self.gaps.weight.mul_(2.0 if gap_features else 0.0)
        self.query.weight.mul_(self.head_size**-0.5)  # the paper's similarity has no such factor of its own
        self.output.weight.mul_(0.01)
        for node, bias in zip(model.hidden, self.output.bias.view(-1, 3), strict=False):
            edges = [edge for edge in model.edges if edge.parent == node]
            k = np.clip(np.mean([edge.weibull_k for edge in edges]), K_RANGE[0] * 1.1, K_RANGE[1] * 0.9)
            scale = np.log([edge.quantile(1 - 1 / math.e) / float(self.time_scale) for edge in edges]).mean()
            log_p = math.log(self._parents_of_a_child(node)) if self.is_informed else -0.7
            bias.copy_(torch.tensor([log_p, math.log((k - K_RANGE[0]) / (K_RANGE[1] - k)), scale]))

    def _parents_of_a_child(self, node: str) -> float:
        """Under the mirrored kernels, on average over the node's children."""
        rates, edges = self._model.steady_rates(), [edge for edge in self._edges if edge.parent == node]
        children = sum(rates[child] for child in dict.fromkeys(edge.child for edge in edges))
        return sum(rates[edge.child] * edge.p for edge in edges) / children

    def _embed(self, tokens: Tokens) -> torch.Tensor:
        weight, unit = self.identity.weight, float(self.time_scale)
        gaps = np.column_stack([np.log(tokens.gaps / unit + SMALLEST_GAP) / 4, tokens.is_last])
        index = torch.arange(weight.shape[1], device=weight.device)
        frequency = 10000.0 ** (-(index + index % 2).double() / len(index))
        angle = self.time_scale.new_tensor(tokens.time / unit)[:, None] * frequency
        position = (angle + (1 - index % 2).double() * (math.pi / 2)).sin().to(weight)
        return position + self.identity(index.new_tensor(tokens.node)) + self.gaps(weight.new_tensor(gaps))

    def _attend(self, x: torch.Tensor, group: torch.Tensor) -> torch.Tensor:
        """Attention within the span and the group. Each block of `span` tokens looks at three blocks."""
        count, block = len(x), min(self.span, int(group.bincount().max()))
        extra = -count % block
        query = functional.pad(self.query(self.query_norm(x)), (0, 0, 0, extra))
        query = query.view(-1, block, self.heads, self.head_size).transpose(1, 2)
        around = functional.pad(self.key_value(x), (0, 0, block, extra + block))
        around = around.view(-1, block, 2, self.heads, self.head_size)
        key, value = torch.cat([around[:-2], around[1:-1], around[2:]], dim=1).permute(2, 0, 3, 1, 4)
        groups = functional.pad(group, (block, extra + block), value=-1)
        same = groups[block:-block].view(-1, block, 1) == groups.unfold(0, 3 * block, block)[:, None]
        place = torch.arange(3 * block, device=x.device)
        allowed = same & ((place[block : 2 * block, None] - place).abs() <= self.span)
        mixed = functional.scaled_dot_product_attention(query, key, value, allowed[:, None], scale=1.0)
        return self.mix(mixed.transpose(1, 2).flatten(2).flatten(0, 1)[:count])

    def _kernels(self, tokens: Tokens) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Each token's log p, k and log scale."""
        x = self._embed(tokens)
        group = torch.as_tensor(tokens.group, device=x.device)
        if len(x):
            x = x + self._attend(x, group)
        x = x + self.feed_out(functional.gelu(self.feed_in(self.feed_norm(x)), approximate="tanh"))
        own = self.output(x).view(len(x), self.graph.hidden, 3)[
            torch.arange(len(x)), group % self.graph.hidden
        ]
        p, k, scale = own.double().unbind(1)
        k = K_RANGE[0] + (K_RANGE[1] - K_RANGE[0]) * k.sigmoid()
        return p.clamp(-LOG_LIMIT, LOG_LIMIT), k, scale.clamp(-LOG_LIMIT, LOG_LIMIT) + self.time_scale.log()

    def log_prob(self, samples: Sequence[Sample], graphs: Sequence[Graph] | None = None) -> torch.Tensor:
        tokens, hidden, new = tokenise(self.graph, samples), self.graph.hidden, self.log_base.new_tensor
        log_p, k, log_scale = self._kernels(tokens)
        weights, intensity, integrals = self._informed_terms(samples, graphs)
        log_p = log_p + new(weights[tokens.position]).log()
        log_power = k * (new(np.log(np.maximum(tokens.gaps[:, 0], 1e-300))) - log_scale)
        mass = -log_p.exp() * (-log_power.clamp(max=6.0).exp()).expm1()

        covered = tokens.event_delay > 0
        token, log_delay = tokens.event_token[covered], new(np.log(tokens.event_delay[covered]))
        log_power = k[token] * (log_delay - log_scale[token])
        log_kernel = log_p[token] + k[token].log() - log_delay + log_power - log_power.clamp(max=50.0).exp()
        inside, outside = (intensity[tokens.event_position[part]].log() for part in (covered, ~covered))
        log_intensity = torch.cat([inside.logaddexp(log_kernel), outside])

        owners = (
            np.concatenate([tokens.event_group[covered], tokens.event_group[~covered], tokens.group])
            // hidden
        )
        return (-integrals).index_add(
            0, torch.as_tensor(owners, device=integrals.device), torch.cat([log_intensity, -mass])
        )

    def _upward(self, model: DNSP) -> Upward:
        def panels(weight: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
            rows = torch.column_stack([weight.new_zeros(len(weight)) if bias is None else bias, weight])
            rows = functional.pad(rows, (0, 0, 0, -len(rows) % PANEL))
            return rows.view(-1, PANEL, rows.shape[1]).transpose(1, 2)

        parts = [panels(self.gaps.weight), self.identity.weight, self.query_norm.weight, self.query_norm.bias]
        parts += [panels(layer.weight) for layer in (self.query, self.key_value, self.mix)]
        parts += [self.feed_norm.weight, self.feed_norm.bias, panels(self.feed_in.weight, self.feed_in.bias)]
        folded = torch.column_stack([self.output.weight, self.output.weight @ self.feed_out.weight])
        biases = self.output(self.feed_out.bias)
        parts += [
            panels(folded[at : at + 3], biases[at : at + 3]) for at in range(0, 3 * self.graph.hidden, 3)
        ]
        network = Network(
            weights=to_numpy(torch.cat([part.flatten() for part in parts]).float()),
            nodes=len(self.graph.nodes),
            model_size=self.feed_in.in_features,
            hidden_size=self.feed_in.out_features,
            heads=self.heads,
            head_size=self.head_size,
            span=self.span,
            time_scale=float(self.time_scale),
        )
        return Upward(to_numpy(self.log_base.exp()), self.graph.links, self.graph.cells, network)
