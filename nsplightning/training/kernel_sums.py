"""The log-likelihood of Poisson processes whose intensity is a constant plus Weibull kernels, for torch.

The model and UNSP both have this form: the model's kernels run from parent to child and forward in time,
UNSP's the other way. The value and its gradient come from one compiled pass over the pairs within reach.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from nsplightning.inference.graph import with_kernels
from nsplightning.inference.state import Sample
from nsplightning.numerics.arrays import Floats, Record, Records, fill
from nsplightning.numerics.elementary import exp, log
from nsplightning.numerics.jit import compiled, inner
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.single import BLOCK, f32, new_block
from nsplightning.numerics.weibull import weibull_terms, within_reach


class Processes(NamedTuple):
    """The processes of the nodes `first`, `first + 1`, ..., one for each of `rates`."""

    edges: Records
    rates: Floats
    first: int
    upward: bool


@inner
def _density_terms(kernel: Record, times: Floats, origin: float, out: Floats) -> None:
    """Σ φ(|time − origin|), differentiated by log p (which is the sum itself), log k and log scale."""
    log_ratio, power, unit = new_block(), new_block(), new_block()
    k, total, by_k, by_scale = kernel.k, 0.0, 0.0, 0.0
    for first in range(0, len(times), BLOCK):
        part = times[first : first + BLOCK]
        weibull_terms(kernel, part, origin, log_ratio, power, unit)
        for i in range(len(part)):
            falling = unit[i] * (power[i] - f32(1))
            total += unit[i]
            by_k -= falling * log_ratio[i]
            by_scale += falling
    height = kernel.p * k / kernel.scale
    out[0], out[1], out[2] = height * total, height * (total + k * by_k), height * k * by_scale


@inner
def _subtract_integrals(kernel: Record, times: Floats, bound: float, gradient: Floats) -> float:
    """Return Σ Φ(|bound − time|), and subtract its derivatives from the gradient."""
    k, inverse, total, by_k, by_scale = kernel.k, 1 / kernel.scale, 0.0, 0.0, 0.0
    for i in range(len(times)):
        log_power = min(k * log(abs(bound - times[i]) * inverse), 6.0)
        power = exp(log_power)
        left = exp(-power)
        total += 1 - left
        by_k += left * power * log_power
        by_scale -= left * power * k
    gradient[0] -= kernel.p * total
    gradient[1] -= kernel.p * by_k
    gradient[2] -= kernel.p * by_scale
    return kernel.p * total


@compiled
def _evaluate(
    processes: Processes, sample: Sample, by_kernel: Floats, by_rate: Floats, terms: Floats
) -> float:
    edges, upward, total = processes.edges, processes.upward, 0.0
    times, offsets = sample.times, sample.offsets
    for i in range(len(processes.rates)):
        node, rate = processes.first + i, processes.rates[i]
        total -= rate * sample.duration
        by_rate[i] -= sample.duration
        for time in times[offsets[node] : offsets[node + 1]]:
            intensity = rate + 1e-100
            for e in range(len(edges)):
                source, target = (
                    (edges[e].child, edges[e].parent) if upward else (edges[e].parent, edges[e].child)
                )
                fill(terms[e], 0.0)
                if target == node:
                    sources = times[offsets[source] : offsets[source + 1]]
                    first, last = within_reach(edges[e], sources, time, upward)
                    _density_terms(edges[e], sources[first:last], time, terms[e])
                    intensity += terms[e, 0]
            total += np.log(intensity)
            by_rate[i] += 1 / intensity
            for e in range(len(edges)):
                for j in range(3):
                    by_kernel[e, j] += terms[e, j] / intensity
    for e in range(len(edges)):
        source, bound = (edges[e].child, 0.0) if upward else (edges[e].parent, sample.duration)
        total -= _subtract_integrals(
            edges[e], times[offsets[source] : offsets[source + 1]], bound, by_kernel[e]
        )
    return total


class _KernelSums(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        log_kernels: torch.Tensor,
        rates: torch.Tensor,
        processes: Processes,
        samples: Sequence[Sample],
    ) -> torch.Tensor:
        by_kernel, by_rate = (
            np.zeros((len(samples), *log_kernels.shape)),
            np.zeros((len(samples), len(rates))),
        )

        def evaluate(i: int) -> float:
            return _evaluate(processes, samples[i], by_kernel[i], by_rate[i], np.empty(by_kernel.shape[1:]))

        values = thread_map(evaluate, range(len(samples)))
        ctx.save_for_backward(rates.new_tensor(by_kernel), rates.new_tensor(by_rate))
        return rates.new_tensor(values)

    @staticmethod
    def backward(ctx: Any, outer: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, None, None]:
        by_kernel, by_rate = ctx.saved_tensors
        return (outer[:, None, None] * by_kernel).sum(0), (outer[:, None] * by_rate).sum(0), None, None


def to_numpy(tensor: torch.Tensor) -> Any:
    return tensor.detach().cpu().numpy()


def kernel_log_likelihood(
    edges: Records,
    log_kernels: torch.Tensor,
    rates: torch.Tensor,
    first: int,
    upward: bool,
    samples: Sequence[Sample],
) -> torch.Tensor:
    """One value for each sample. `log_kernels` has a row of log p, log k and log scale for each edge."""
    processes = Processes(with_kernels(edges, to_numpy(log_kernels.exp())), to_numpy(rates), first, upward)
    return _KernelSums.apply(log_kernels, rates, processes, samples)
