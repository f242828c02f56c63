"""A plain dense-tensor sampler with the paper's schedule, as the baseline for MCMC's speed."""

import numpy as np
import torch

from nsplightning import DNSP, Edge, EventSequence, sample_posterior


def kernel_sum(edge: Edge, delays: torch.Tensor) -> torch.Tensor:
    ratio = delays.clamp(min=1e-300) / edge.scale
    density = edge.p * edge.k / edge.scale * ratio ** (edge.k - 1) * (-(ratio**edge.k)).exp()
    return torch.where(delays > 0, density, 0.0).sum(dim=1)


class DenseSampler:
    """Every move evaluates the likelihood anew, on tensors of all parents by all children."""

    def __init__(self, model: DNSP, events: EventSequence) -> None:
        self.model, self.start, self.end, self.rng = model, events.start, events.end, np.random.default_rng(0)
        self.rates = {node: model.background.get(node, 1e-100) for node in model.nodes}
        self.rates |= {node: model.mean_rates()[node] for node in model.top_rate}
        first = sample_posterior(model, events, 1)
        self.real = {node: torch.tensor(first.times(node)[0]) for node in model.hidden}
        self.real |= {kind: torch.tensor(events.times[events.types == kind]) for kind in model.observed}

    def _log_intensity(self, node: str, real: dict[str, torch.Tensor]) -> torch.Tensor:
        total = torch.full_like(real[node], self.rates[node])
        for edge in (edge for edge in self.model.edges if edge.child == node):
            total += kernel_sum(edge, real[node][:, None] - real[edge.parent])
        return total.log().sum()

    def _log_target(
        self, node: str, times: torch.Tensor, is_real: torch.Tensor, log_virtual: torch.Tensor
    ) -> float:
        real = self.real | {node: times[is_real]}
        total = self._log_intensity(node, real) + log_virtual[~is_real].sum()
        for edge in (edge for edge in self.model.edges if edge.parent == node):
            total += self._log_intensity(edge.child, real)
            total += edge.p * (-(((self.end - real[node]) / edge.scale) ** edge.k)).expm1().sum()
        return float(total)

    def _with_virtual_events(self, node: str) -> tuple[torch.Tensor, torch.Tensor]:
        """The node's real events, then fresh virtual ones, and the log virtual intensity at each."""
        base = self.model.mean_rates()[node]
        edges = [Edge(node, e.child, 0.5, e.k, e.scale) for e in self.model.edges if e.parent == node]
        drawn = [self.rng.uniform(self.start, self.end, self.rng.poisson(base * (self.end - self.start)))]
        for edge in edges:
            children = np.repeat(
                self.real[edge.child].numpy(), self.rng.poisson(edge.p, len(self.real[edge.child]))
            )
            drawn.append(children - edge.scale * self.rng.weibull(edge.k, len(children)))
        virtual = torch.tensor(np.concatenate(drawn))
        times = torch.cat([self.real[node], virtual[virtual > self.start]])
        kernels = torch.stack([kernel_sum(edge, self.real[edge.child] - times[:, None]) for edge in edges])
        return times, (base + kernels.sum(dim=0)).log()

    def sweep(self) -> None:
        for node in reversed(self.model.hidden):
            times, log_virtual = self._with_virtual_events(node)
            is_real = torch.arange(len(times)) < len(self.real[node])
            present = self._log_target(node, times, is_real, log_virtual)
            for move in range(8):
                groups = [is_real, ~is_real] if move % 4 == 3 else [torch.ones_like(is_real)]
                if not all(group.any() for group in groups):
                    continue
                proposed = is_real.clone()
                proposed[[int(self.rng.choice(np.flatnonzero(group))) for group in groups]] ^= True
                target = self._log_target(node, times, proposed, log_virtual)
                if -self.rng.exponential() < target - present:
                    is_real, present = proposed, target
            self.real[node] = times[is_real]
