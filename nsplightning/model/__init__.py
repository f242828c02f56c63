"""The model and its parts. Each part owns its parameters, their bounds, its JSON, its units and its maths."""

from nsplightning.model.crowding import Crowding
from nsplightning.model.dnsp import DNSP
from nsplightning.model.edges import TAIL_MASS, Edge
from nsplightning.model.factors import Covariate, Season
from nsplightning.model.kernels import Kernel
from nsplightning.model.laws import GammaRate, MagnitudeLaw
from nsplightning.model.maps import Map, RunningMap
from nsplightning.model.routine import Routine
from nsplightning.model.spreads import Spread
from nsplightning.model.terms import Term
from nsplightning.model.time_terms import Cycle, Renewal, Trend

__all__ = [
    "DNSP",
    "TAIL_MASS",
    "Covariate",
    "Crowding",
    "Cycle",
    "Edge",
    "GammaRate",
    "Kernel",
    "MagnitudeLaw",
    "Map",
    "Renewal",
    "Routine",
    "RunningMap",
    "Season",
    "Spread",
    "Term",
    "Trend",
]  # fmt: skip
