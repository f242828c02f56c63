"""Edges and rates as the logarithms that torch learns, and back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from nsplightning.model import Edge


def log_parameter(values: object) -> torch.nn.Parameter:
    return torch.nn.Parameter(torch.tensor(np.asarray(values), dtype=torch.float64).log())


def to_numpy(tensor: torch.Tensor) -> Any:
    return tensor.detach().cpu().numpy()


def parameters_of(edges: Sequence[Edge]) -> tuple[str, ...]:
    """What is learned of each."""
    timed, spatial = all(edge.timed for edge in edges), any(edge.spread for edge in edges)
    return ("p", *("k", "scale") * timed, *("spread",) * spatial)


def log_kernels_of(edges: Sequence[Edge]) -> torch.nn.Parameter:
    """A row for each edge."""
    names = parameters_of(edges)
    return log_parameter(
        np.reshape([[getattr(edge, name) for name in names] for edge in edges], (-1, len(names)))
    )


def with_kernels(edges: Sequence[Edge], log_kernels: torch.Tensor) -> list[Edge]:
    names, rows = parameters_of(edges), zip(edges, log_kernels.detach().exp().tolist(), strict=True)
    return [replace(edge, **dict(zip(names, row, strict=True))) for edge, row in rows]
