"""Fitting and restoring baselines by name."""

import importlib.util
import time
from collections.abc import Mapping
from typing import Any

from nsplightning.baselines.base import Baseline, restore
from nsplightning.baselines.constant import ConstantBaseline, fit_constant
from nsplightning.baselines.hawkes import HawkesBaseline
from nsplightning.baselines.hawkes_fit import fit_hawkes, fit_poisson
from nsplightning.baselines.neural_settings import NeuralSettings
from nsplightning.errors import InputError, require_choice
from nsplightning.events import Splits

CLASSICAL_BASELINES = ("constant", "poisson", "hawkes")
NEURAL_BASELINES = ("thp", "sahp", "nhp")
BASELINES = (*CLASSICAL_BASELINES, *NEURAL_BASELINES, "mtpp")
STORED = (*CLASSICAL_BASELINES, "mtpp")


def require_baseline(name: str) -> None:
    require_choice("baseline", name, BASELINES)
    if name in NEURAL_BASELINES and importlib.util.find_spec("easy_tpp") is None:
        raise InputError(
            f"The baseline {name!r} needs the easy-tpp package. "
            "Install it with: pip install 'nsplightning[neural]' (in a checkout: '.[neural]')."
        )


def fit_baseline(
    name: str, splits: Splits, seed: int = 0, *, neural: NeuralSettings | None = None, cache: bool = True
) -> Baseline:
    """Fit a baseline to `splits.train`, making every choice on `splits.val`.

    Args:
        name: One of `CLASSICAL_BASELINES` or `NEURAL_BASELINES`, or "mtpp".
        seed: For the neural baselines and MTPP; the classical fits draw no random numbers.
        neural: The search and the bounds of a neural fit.
        cache: Whether to keep a neural fit in the cache folder, and to reuse one found there.
    """
    require_baseline(name)
    if name in NEURAL_BASELINES:
        from nsplightning.baselines.neural_cache import load_or_fit
        from nsplightning.baselines.neural_fit import fit_neural

        return (load_or_fit if cache else fit_neural)(name, splits, neural or NeuralSettings(), seed)
    began = time.perf_counter()
    if name == "mtpp":
        from nsplightning.baselines.mtpp_fit import fit_mtpp  # It loads torch.

        baseline = fit_mtpp(splits, seed)
    else:
        baseline = {"constant": fit_constant, "poisson": fit_poisson, "hawkes": fit_hawkes}[name](splits)
    baseline.fit_seconds = time.perf_counter() - began
    return baseline


def baseline_from_dict(spec: Mapping[str, Any]) -> Baseline:
    """Restore a classical baseline or MTPP from its `to_dict()`."""
    if not isinstance(spec, Mapping) or spec.get("name") not in STORED:
        raise InputError(f"A stored baseline must have one of the names {', '.join(STORED)}.")
    if spec["name"] == "mtpp":
        from nsplightning.baselines.mtpp import MTPPBaseline  # It loads torch.

        return restore(spec, MTPPBaseline)
    return restore(spec, ConstantBaseline if spec["name"] == "constant" else HawkesBaseline)
