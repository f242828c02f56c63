"""Deep Neyman-Scott processes: find the hidden causes behind clustered events, and predict what comes next.

The names here are the public API. Each is imported on first use, so that torch and numba load only if needed.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nsplightning.clusters import Clusters, decluster
    from nsplightning.errors import FitWarning, InputError
    from nsplightning.events import EventSequence
    from nsplightning.filtering.evidence import Likelihood, log_evidence, log_likelihood
    from nsplightning.filtering.forecast import Forecast
    from nsplightning.filtering.stream import EventStream
    from nsplightning.kernels import Edge
    from nsplightning.model import DNSP, GammaRate
    from nsplightning.module import NSPModule
    from nsplightning.posterior import Posterior, sample_posterior
    from nsplightning.prediction.next_event import NextEvent
    from nsplightning.prediction.predict import predict_each, predict_next
    from nsplightning.splits import Splits
    from nsplightning.training.amortise import fit_variational
    from nsplightning.variational.unsp import UNSP
    from nsplightning.variational.usap import USAP

_HOMES = {
    "clusters": ["Clusters", "decluster"],
    "errors": ["FitWarning", "InputError"],
    "events": ["EventSequence"],
    "filtering.evidence": ["Likelihood", "log_evidence", "log_likelihood"],
    "filtering.forecast": ["Forecast"],
    "filtering.stream": ["EventStream"],
    "kernels": ["Edge"],
    "model": ["DNSP", "GammaRate"],
    "module": ["NSPModule"],
    "posterior": ["Posterior", "sample_posterior"],
    "prediction.next_event": ["NextEvent"],
    "prediction.predict": ["predict_each", "predict_next"],
    "splits": ["Splits"],
    "training.amortise": ["fit_variational"],
    "variational.unsp": ["UNSP"],
    "variational.usap": ["USAP"],
}

__all__ = [
    "DNSP", "UNSP", "USAP", "Clusters", "Edge", "EventSequence", "EventStream", "FitWarning", "Forecast",
    "GammaRate", "InputError", "Likelihood", "NSPModule", "NextEvent", "Posterior", "Splits", "decluster",
    "fit_variational", "log_evidence", "log_likelihood", "predict_each", "predict_next", "sample_posterior",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
