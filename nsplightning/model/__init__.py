"""The model and its parts. Each part owns its parameters, their bounds, its JSON, its units and its maths."""

from nsplightning.model.dnsp import DNSP, GammaRate
from nsplightning.model.kernels import TAIL_MASS, Edge

__all__ = ["DNSP", "TAIL_MASS", "Edge", "GammaRate"]
