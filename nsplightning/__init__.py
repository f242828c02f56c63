"""Deep Neyman-Scott processes: find the hidden causes behind clustered events, and predict what comes next.

The names here are the public API. Each is imported on first use, so that torch and numba load only if needed.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nsplightning.analyses.intervals import parameter_intervals
    from nsplightning.errors import FitWarning, InputError
    from nsplightning.events import EventSequence, PointPattern, Raster, Region, Splits
    from nsplightning.fitting import fit
    from nsplightning.inference.declustering.clusters import Clusters, decluster
    from nsplightning.inference.filtering.evidence import Likelihood, log_evidence, log_likelihood
    from nsplightning.inference.mcmc.posterior import Posterior, sample_posterior
    from nsplightning.inference.variational.unsp import UNSP
    from nsplightning.inference.variational.usap import USAP
    from nsplightning.model import DNSP, Cycle, Edge, GammaRate, Kernel, MagnitudeLaw, Renewal, Term, Trend
    from nsplightning.model.crowding import Crowding
    from nsplightning.model.factors import Covariate, Season
    from nsplightning.model.maps import Map, RunningMap
    from nsplightning.model.population import Population
    from nsplightning.model.routine import Routine
    from nsplightning.model.spreads import Spread
    from nsplightning.prediction.forecast import Forecast
    from nsplightning.prediction.next_event import NextEvent
    from nsplightning.prediction.predict import predict_each, predict_next
    from nsplightning.prediction.stream import EventStream
    from nsplightning.training.amortise import fit_variational
    from nsplightning.training.module import NSPModule

_HOMES = {
    "analyses.intervals": ["parameter_intervals"],
    "inference.declustering.clusters": ["Clusters", "decluster"],
    "errors": ["FitWarning", "InputError"],
    "fitting": ["fit"],
    "events": ["EventSequence", "PointPattern", "Raster", "Region", "Splits"],
    "inference.filtering.evidence": ["Likelihood", "log_evidence", "log_likelihood"],
    "prediction.forecast": ["Forecast"],
    "prediction.stream": ["EventStream"],
    "model": ["DNSP", "Cycle", "Edge", "GammaRate", "Kernel", "MagnitudeLaw", "Renewal", "Term", "Trend"],
    "model.crowding": ["Crowding"],
    "model.factors": ["Covariate", "Season"],
    "model.routine": ["Routine"],
    "model.maps": ["Map", "RunningMap"],
    "model.population": ["Population"],
    "model.spreads": ["Spread"],
    "training.module": ["NSPModule"],
    "inference.mcmc.posterior": ["Posterior", "sample_posterior"],
    "prediction.next_event": ["NextEvent"],
    "prediction.predict": ["predict_each", "predict_next"],
    "training.amortise": ["fit_variational"],
    "inference.variational.unsp": ["UNSP"],
    "inference.variational.usap": ["USAP"],
}

__all__ = [
    "DNSP",
    "UNSP",
    "USAP",
    "Clusters",
    "Covariate",
    "Crowding",
    "Cycle",
    "Edge",
    "EventSequence",
    "EventStream",
    "FitWarning",
    "Forecast",
    "GammaRate",
    "InputError",
    "Kernel",
    "Likelihood",
    "MagnitudeLaw",
    "Map",
    "NSPModule",
    "NextEvent",
    "PointPattern",
    "Population",
    "Posterior",
    "Raster",
    "Region",
    "Renewal",
    "Routine",
    "RunningMap",
    "Season",
    "Splits",
    "Spread",
    "Term",
    "Trend",
    "decluster",
    "fit",
    "fit_variational",
    "log_evidence",
    "log_likelihood",
    "parameter_intervals",
    "predict_each",
    "predict_next",
    "sample_posterior",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
