"""Edges and rates as the logarithms that torch learns, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from nsplightning.model import Edge


def log_parameter(values: object) -> torch.nn.Parameter:
    return torch.nn.Parameter(torch.tensor(np.asarray(values), dtype=torch.float64).log())


def to_numpy(tensor: torch.Tensor) -> Any:
    return tensor.detach().cpu().numpy()


def padded(rows: Sequence[Sequence[Any]], filler: Any) -> list[list[Any]]:
    """A row for each edge, filled up to the most parameters that any has."""
    width = max(map(len, rows), default=0)
    return [[*row, *[filler] * (width - len(row))] for row in rows]


def log_kernels_of(edges: Sequence[Edge]) -> torch.nn.Parameter:
    """A row of `Edge.parameters` for each edge. With no edge, checkpoints hold three columns."""
    rows = padded([list(edge.parameters.values()) for edge in edges], 1.0)
    return log_parameter(rows or np.empty((0, 3)))


def with_kernels(edges: Sequence[Edge], log_kernels: torch.Tensor, fixed: Sequence[str] = ()) -> list[Edge]:
    """Parameters that an edge or the caller has fixed keep their exact values, which exp(log) would not."""
    learned = []
    for edge, row in zip(edges, log_kernels.detach().exp().tolist(), strict=True):
        values, kept = zip(edge.parameters, row, strict=False), (*edge.fixed, *fixed)
        learned.append(edge.with_parameters({name: value for name, value in values if name not in kept}))
    return learned


def log_limits(
    edges: Sequence[Edge], log_kernels: torch.Tensor, scales: Sequence[float], spreads: Sequence[float]
) -> Sequence[torch.Tensor]:
    """The least and the most of each entry."""
    limits = padded([edge.limits(scales, spreads) for edge in edges], (0.0, np.inf))
    return log_kernels.new_tensor(np.reshape(limits, (*log_kernels.shape, 2))).log().unbind(2)
