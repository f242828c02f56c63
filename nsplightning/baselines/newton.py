"""Maximum likelihood for an intensity that is a non-negative sum of known components.

With each component scaled so that its weight is the number of events that it explains, the objective is

    Σ_events log(w₀ + components · w) − Σ w + PRIOR_EVENTS · log w₀ − ½ Σ ridge · w²,

which is concave. The weight w₀ belongs to the background.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from nsplightning.numerics.arrays import Floats

# Gives the components at every event, in blocks [events, components] whose first column is 1.
Design = Callable[[], Iterable[NDArray[np.floating[Any]]]]

PRIOR_EVENTS = 0.5  # Jeffreys' prior on the background: even a type never seen has a positive rate.
TOLERANCE = 1e-3  # In nats, over all events together.
MAX_STEPS = 100


def sum_log_intensity(design: Design, weights: Floats) -> Floats:
    """For weights [components] or [components, candidates]."""
    return sum((np.log(block @ weights).sum(axis=0) for block in design()), np.zeros(weights.shape[1:]))


def maximise(design: Design, start: Floats, ridge: Floats, allowed: NDArray[np.bool_]) -> tuple[Floats, bool]:
    """The weights by Newton's method under w ≥ 0, and whether it converged. Those not `allowed` stay at 0."""
    weights = start * allowed
    value, gradient = _value_and_gradient(design, weights, ridge)
    for _ in range(MAX_STEPS):
        free = np.flatnonzero(allowed & ((weights > 0) | (gradient > 0)))
        step = np.zeros_like(weights)
        step[free] = _newton_step(_curvature(design, weights, ridge, free), gradient[free], weights[free])
        gain = gradient @ step
        if gain < TOLERANCE:
            return weights, True
        # Far from the optimum a whole step can zero a weight that some event needs, which is slow to undo.
        length = 1.0 if gain < 10 and step[0] > -0.9 * weights[0] else 0.9
        while True:
            trial = np.maximum(weights + length * step, 0.0)
            trial_value, trial_gradient = _value_and_gradient(design, trial, ridge)
            if trial_value >= value + 0.01 * length * gain:
                break
            length /= 2
            if length < 1e-8:
                return weights, False
        weights, value, gradient = trial, trial_value, trial_gradient
    return weights, False


def _value_and_gradient(design: Design, weights: Floats, ridge: Floats) -> tuple[float, Floats]:
    value = PRIOR_EVENTS * np.log(weights[0]) - weights.sum() - ridge @ weights**2 / 2
    gradient = -1.0 - ridge * weights
    gradient[0] += PRIOR_EVENTS / weights[0]
    for block in design():
        components = block.astype(np.float64)
        intensity = components @ weights
        value += np.log(intensity).sum()
        gradient += (1 / intensity) @ components
    return float(value), gradient


def _curvature(design: Design, weights: Floats, ridge: Floats, free: NDArray[np.int64]) -> Floats:
    """Minus the Hessian, among the free weights. They include the background and every positive weight."""
    curvature = np.diag(ridge[free])
    curvature[0, 0] += PRIOR_EVENTS / weights[0] ** 2
    for block in design():
        components = block.take(free, axis=1).astype(np.float64)
        components /= (components @ weights[free])[:, None]
        curvature += components.T @ components
    return curvature


def _newton_step(curvature: Floats, gradient: Floats, weights: Floats) -> Floats:
    """Maximise the quadratic model over non-negative weights, as a least-squares problem."""
    # A component that is 0 at every event has no curvature, and neighbouring scales are nearly collinear.
    size = np.sqrt(np.maximum(np.diag(curvature), 1e-6 * curvature[0, 0]))
    lower = np.linalg.cholesky(curvature / np.outer(size, size) + 1e-9 * np.eye(len(size)))
    target = lower.T @ (weights * size) + np.linalg.solve(lower, gradient / size)
    return nnls(lower.T, target, maxiter=100 * len(size))[0] / size - weights
