"""Keeping neural fits, which are slow and the same for every experiment on a data set."""

import hashlib
import json
import pickle
import warnings
from dataclasses import asdict
from pathlib import Path

import easy_tpp
import torch

from nsplightning.baselines.networks import NETWORKS
from nsplightning.baselines.neural import NeuralBaseline
from nsplightning.baselines.neural_fit import fit_neural
from nsplightning.baselines.neural_settings import NeuralSettings
from nsplightning.events import Splits
from nsplightning.files import atomic_write, cache_folder

# Raise it with any change to the networks or their training, so that old fits are not reused.
FIT_VERSION = 1


def load_or_fit(name: str, splits: Splits, settings: NeuralSettings, seed: int) -> NeuralBaseline:
    """A cached fit keeps the `fit_seconds` that it first took."""
    path = _cache_path(name, splits, settings, seed)
    if path.exists():
        try:
            return _load(path, name, splits, settings)
        except (OSError, EOFError, LookupError, RuntimeError, TypeError, ValueError, pickle.UnpicklingError):
            warnings.warn(f"The cached fit {path} is damaged, so {name} is fitted again.", stacklevel=3)
    baseline = fit_neural(name, splits, settings, seed)
    try:
        _save(baseline, path)
    except (OSError, RuntimeError) as error:  # torch.save reports a full disk as a RuntimeError.
        warnings.warn(f"The fit of {name} was not cached ({error}). Set NSP_CACHE elsewhere.", stacklevel=3)
    return baseline


def _cache_path(name: str, splits: Splits, settings: NeuralSettings, seed: int) -> Path:
    data = [splits.checksum, splits.types, splits.fixed_end]
    key = json.dumps([FIT_VERSION, easy_tpp.__version__, data, asdict(settings), seed], default=int)
    return cache_folder() / "baselines" / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.pt"


def _save(baseline: NeuralBaseline, path: Path) -> None:
    content = {
        "weights": baseline.network.module.state_dict(),
        "unit": baseline.unit,
        "fit_seconds": baseline.fit_seconds,
        "details": json.dumps(baseline.details),
    }
    with atomic_write(path) as file:
        torch.save(content, file)


def _load(path: Path, name: str, splits: Splits, settings: NeuralSettings) -> NeuralBaseline:
    content = torch.load(path, weights_only=True)
    details = json.loads(content["details"])
    with torch.random.fork_rng(devices=[]):
        network = NETWORKS[name](len(splits.types), details["chosen"]["hidden_size"])
    network.module.load_state_dict(content["weights"])
    baseline = NeuralBaseline(name, splits.types, network, content["unit"], settings)
    baseline.fit_seconds, baseline.details = content["fit_seconds"], details
    return baseline
