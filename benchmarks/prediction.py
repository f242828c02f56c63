"""Prediction against the fastest network, and the samplers against each other, in CPU time on one thread."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.logs import gamma_sequence_model
from benchmarks.measure import ROOT, Figure, data_path, fitted_model
from nsplightning import DNSP, UNSP, USAP, Cycle, Edge, Region, Trend, log_evidence, predict_each
from nsplightning.baselines import fit_baseline
from nsplightning.baselines.hawkes import HawkesBaseline
from nsplightning.datamodules import EarthquakeDataModule, RetweetDataModule
from nsplightning.numerics.arrays import Floats
from nsplightning.training.learner import one_torch_thread

NETWORKS = ("thp", "sahp")  # NHP takes several times as long as either.
Work = Callable[[], Any]
SMOOTH_DAY = (1 + np.sin(2 * np.pi * np.arange(24) / 24)) / 2
WORKING_DAY = np.repeat([0.0, 1.5, 0.0], [9, 8, 7])


def _cpu_seconds(work: Work) -> float:
    with patch.dict(os.environ, NUMBA_NUM_THREADS="1"), one_torch_thread():
        began = time.process_time()
        work()
        return time.process_time() - began


def _in_turns(works: Mapping[str, Work], rounds: int) -> dict[str, float]:
    """Median seconds. Taking turns lets a busy spell of the machine slow all alike."""
    taken = np.median([[_cpu_seconds(work) for work in works.values()] for _ in range(rounds)], axis=0)
    return dict(zip(works, taken.tolist(), strict=True))


def _as_model(hawkes: HawkesBaseline) -> DNSP:
    types = hawkes.types
    edges = [
        Edge(types[parent], types[child], float(p), 1.0, float(hawkes.scales[m]))
        for (parent, child, m), p in np.ndenumerate(hawkes.offspring)
        if p > 1e-9
    ]
    return DNSP(types, {}, edges, dict(zip(types, hawkes.background, strict=True)))


def _with_cycle_and_trend(model: DNSP, hours: Floats = SMOOTH_DAY) -> DNSP:
    """Half of the background follows a wall clock's hours, and a little more fades. Neither is fitted."""
    terms = list(model.terms)
    for kind, rate in model.background.items():
        terms += [
            Cycle(kind, 86_400, list(rate * hours), "America/Los_Angeles"),
            Trend(kind, rate / 10, 86_400, 0.5),
        ]
    return model.replace(terms=terms, background={kind: rate / 2 for kind, rate in model.background.items()})


def against_networks(data: str | None) -> Iterator[Figure]:
    splits = EarthquakeDataModule(data_path(data, "earthquake")).splits
    baselines = {name: fit_baseline(name, splits) for name in ("hawkes", *NETWORKS)}
    hawkes = baselines["hawkes"]
    assert isinstance(hawkes, HawkesBaseline)
    ours = partial(predict_each, events=splits.test, within_window=True, quantiles=())
    works: dict[str, Work] = {
        name: partial(b.predict_each, splits.test, True) for name, b in baselines.items()
    }
    works["same"] = partial(ours, _as_model(hawkes))
    works["excited"] = partial(ours, fitted_model("earthquake_excited"))
    works["cycle"] = partial(ours, _with_cycle_and_trend(fitted_model("earthquake_excited")))
    works["abrupt"] = partial(ours, _with_cycle_and_trend(fitted_model("earthquake_excited"), WORKING_DAY))
    works["hidden"] = partial(ours, fitted_model("earthquake"), num_samples=64)
    works["many"] = partial(ours, fitted_model("earthquake"), num_samples=256)
    works["adf"] = partial(ours, fitted_model("earthquake"), method="adf")
    scores = {name: work().log_likelihood.mean() for name, work in works.items()}
    weights = partial(log_evidence, fitted_model("earthquake"), splits.test, 64)
    taken = _in_turns({**works, "weights": weights}, 7)
    network = min(taken[one] for one in NETWORKS)
    ratios = {name: network / took for name, took in taken.items()}
    rows = {
        "excited": "automatic model with no hidden node",
        "cycle": "that model with a daily cycle and a trend",
        "abrupt": "the same with an abrupt working day",
        "hawkes": "Hawkes baseline",
        "same": "that Hawkes process as our model",
        "hidden": "2-hidden, 64 particles",
        "many": "2-hidden, 256 particles",
        "adf": "2-hidden, ADF",
    }
    best = max((ratios[name] for name in rows if scores[name] >= scores["sahp"]), default=0.0)
    work = "Earthquake predictions, the fastest below that is no worse than SAHP"
    yield Figure(work, f"{best:.3g} times the fastest network", "5 times", best >= 5)
    for name, what in rows.items():
        gain = scores[name] - scores["sahp"]
        measured = f"{ratios[name]:.3g} times the fastest network; {gain:+.4f} nats over SAHP"
        target, met = "10 times", ratios[name] >= 10
        if name in ("hidden", "many", "adf"):
            target, met = "3 times, no worse than SAHP", ratios[name] >= 3 and gain >= 0
        yield Figure(f"Earthquake predictions, {what}", measured, target, met)
    measured = f"{ratios['weights']:.3g} times the fastest network"
    yield Figure("Earthquake likelihoods with no predictions, 2-hidden, 64 particles", measured)


def adf_against_particles(data: str | None) -> Iterator[Figure]:
    helpdesk, kinds = DNSP.load(ROOT / "examples" / "helpdesk.json"), gamma_sequence_model()
    retweets = RetweetDataModule(data_path(data, "retweet")).splits
    cases = {
        "earthquakes": (
            fitted_model("earthquake"),
            EarthquakeDataModule(data_path(data, "earthquake")).splits.test,
            0.003,
        ),
        "retweets": (fitted_model("retweet"), [*retweets.val, *retweets.test], 0.003),
        "simulated tickets": (helpdesk, [helpdesk.simulate(8760.0)], 0.02),
        "three simulated kinds of sequence": (kinds, [kinds.simulate(120.0)], 0.02),
    }
    for name, (model, events, tolerance) in cases.items():
        works: dict[str, Work] = {}
        for method in ("adf", "filter"):
            works[f"{method} scores"] = partial(log_evidence, model, events, 64, method=method)
            works[f"{method} predicts"] = partial(predict_each, model, events, method, 64, quantiles=())
        gain = (works["adf scores"]() - log_evidence(model, events, 1024)) / sum(map(len, events))
        taken = _in_turns(works, 5)
        scores, predicts = (taken[f"filter {work}"] / taken[f"adf {work}"] for work in ("scores", "predicts"))
        yield Figure(
            f"ADF against particles, {name}",
            f"{gain:+.4f} nats over 1,024; 64 take × {scores:.1f} to score, × {predicts:.1f} to predict",
            f"-{tolerance} nats, 9 times",
            gain >= -tolerance and min(scores, predicts) >= 9,
        )


def adf_in_space(data: str | None) -> Iterator[Figure]:
    """Four causes come in a unit of time, and each has had 95% of its children after three."""
    edges = [Edge("top", "a", 8.0, 1.0, 1.0, spread=0.03)]
    model = DNSP("a", {"top": 4.0}, edges, {"a": 8.0}, region=Region.box(0, 1, 0, 1))
    events = [model.simulate(12.0, seed=seed) for seed in range(100, 108)]
    works: dict[str, Work] = {
        method: partial(log_evidence, model, events, 256, method=method) for method in ("adf", "filter")
    }
    count, reference = sum(map(len, events)), log_evidence(model, events, 16_384)
    gain, lag = ((work() - reference) / count for work in works.values())
    taken = _in_turns(works, 3)
    yield Figure(
        "ADF against particles, a dozen live clusters in space",
        f"{gain:+.4f} nats over 16,384; 256 have {lag:+.4f}, and take × {taken['filter'] / taken['adf']:.1f}",
        "-0.005 nats",
        gain >= -0.005,
    )


def usap_against_mcmc(data: str | None) -> Iterator[Figure]:
    model, splits = fitted_model("earthquake"), EarthquakeDataModule(data_path(data, "earthquake")).splits
    starts = {"mcmc": UNSP(model), "usap": USAP(model), "paper": USAP(model, 64, 128, 16)}
    works: dict[str, Work] = {
        name: partial(
            predict_each,
            model,
            splits.test,
            "mcmc" if name == "mcmc" else "usap",
            1,
            variational=start,
            within_window=True,
            quantiles=(),
        )
        for name, start in starts.items()
    }
    predict_each(model, splits.test[0], "mcmc", 1)  # to load the compiled code
    taken = _in_turns(works, 3)
    for name, size in (("usap", "default size"), ("paper", "the paper's size")):
        ratio = taken["mcmc"] / taken[name]
        work = f"Earthquake predictions, 2-hidden, one sample, USAP of {size}"
        yield Figure(work, f"{ratio:.2g} times MCMC's speed", "over 1", ratio > 1)


def whole_cascade(data: str | None) -> Iterator[Figure]:
    model, splits = (
        fitted_model("retweet"),
        RetweetDataModule(data_path(data, "retweet"), max_events=None).splits,
    )
    longest = max([*splits.train, *splits.val, *splits.test], key=len)
    predict_each(model, longest.part(0, 2), "mcmc", 1)  # to load the compiled code
    for method, start, target in (("usap", USAP(model), 6), ("mcmc", UNSP(model), 3)):
        took = _cpu_seconds(partial(predict_each, model, longest, method, 2, variational=start, quantiles=()))
        work = f"A whole cascade of {len(longest):,} events, {method.upper()}, 2 samples"
        yield Figure(work, f"{took:.1f} s", f"{target} s", took <= target)
