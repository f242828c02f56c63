import numpy as np
import pytest
from scipy.integrate import quad

from nsplightning.baselines.quadrature import cumulative_hazard, next_event

# An intensity and its integral. A second type has the intensity `steady`.
CASES = {
    "exploding": (
        lambda u: 1e-4 * np.exp(np.minimum(3 * u, 200)),
        lambda u: 1e-4 * np.expm1(3 * u) / 3,
        0.01,
    ),
    "dying away": (lambda u: 2 * np.exp(-u), lambda u: -2 * np.expm1(-u), 0.0),
    "switching on late": (
        lambda u: 1 + np.tanh(u - 20),
        lambda u: np.logaddexp(0, 2 * (u - 20)) - np.logaddexp(0, -40),
        0.02,
    ),
}


@pytest.mark.parametrize("horizon", [0.3, 21.0, np.inf])
@pytest.mark.parametrize("case", CASES)
def test_against_known_integrals(case, horizon):
    rate, integral, steady = CASES[case]

    def intensity(rows, gaps):
        return np.stack([rate(gaps), np.full_like(gaps, steady)], axis=2)

    def expect(function):
        return quad(lambda u: function(u) * np.exp(-integral(u) - steady * u), 0, last, limit=200)[0]

    last = min(horizon, 60.0)
    mass = np.array([expect(rate), expect(lambda u: steady)])
    law = next_event(intensity, 2, np.ones(1), np.array([horizon]))
    assert law.mean_gap[0] == pytest.approx(expect(lambda u: u * (rate(u) + steady)) / mass.sum(), rel=1e-5)
    np.testing.assert_allclose(law.type_probability[0], mass / mass.sum(), atol=1e-5)
    hazard = cumulative_hazard(intensity, np.ones(1), np.array([last]))
    assert hazard[0] == pytest.approx(integral(last) + steady * last, rel=1e-5)
