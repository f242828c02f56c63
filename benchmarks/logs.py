"""Simulated logs with known causes, for whole runs of the automatic model. Times are in hours."""

from pathlib import Path

import numpy as np
import pandas as pd

from nsplightning import DNSP, Edge, EventSequence
from nsplightning.model import Cycle

DAILY = 1 + 0.8 * np.sin(np.arange(8) * np.pi / 4)


def service_model() -> DNSP:
    """Three types, of 50 events an hour: a daily cycle, excitation, and an incident every other day."""
    shares = {"request": 0.6, "warning": 0.3, "error": 0.1}
    edges = [
        Edge("request", "request", 0.2, 1, 0.01),
        Edge("request", "warning", 0.1, 1, 0.003),
        Edge("warning", "error", 0.2, 1, 0.03),
        Edge("incident", "warning", 30, 2, 0.1),
        Edge("incident", "error", 50, 2, 0.1),
    ]
    return DNSP(
        shares,
        {"incident": 0.02},
        edges,
        {kind: 3 * share for kind, share in shares.items()},
        "hours",
        terms=[Cycle(kind, 24, (30 * share * DAILY).tolist()) for kind, share in shares.items()],
    )


def typed_model(types: int) -> DNSP:
    """Types with Zipf's frequencies, of 20 events an hour in all. Each excites itself and the next."""
    names, shares = [f"type{i}" for i in range(types)], 1 / np.arange(1, types + 1)
    edges = [Edge(name, name, 0.3, 1, 0.1) for name in names]
    edges += [Edge(name, names[(i + 1) % types], 0.2, 1, 0.02) for i, name in enumerate(names)]
    return DNSP(names, {}, edges, dict(zip(names, 10 * shares / shares.sum(), strict=True)), "hours")


def gamma_sequence_model() -> DNSP:
    """Three kinds of cause among 60 types. Each sets off 30 in its own order, with a jitter of 0.02."""
    names, rng, jitter = [f"type{i}" for i in range(60)], np.random.default_rng(0), 0.02
    edges = [
        Edge(f"kind{kind}", names[member], 1.0, (delay / jitter) ** 2, jitter**2 / delay, "gamma")
        for kind in range(3)
        for member, delay in zip(rng.permutation(60)[:30], 0.075 + np.arange(30) / 60, strict=True)
    ]
    return DNSP(names, {edge.parent: 0.2 for edge in edges}, edges, dict.fromkeys(names, 0.15))


def write_log(model: DNSP, events: int, path: Path) -> tuple[EventSequence, dict[str, np.ndarray]]:
    """Simulate about so many events into a CSV file. Return them, and the hidden events."""
    end = events / sum(model.mean_rates()[kind] for kind in model.observed)
    log, hidden = model.simulate_with_hidden(end, seed=0)
    pd.DataFrame({"time": log.times, "type": log.types}).to_csv(path, index=False)
    return log, hidden


def sequence_model(
    seed: int = 0,
    *,
    types: int = 60,
    kinds: int = 3,
    members: int = 30,
    rate: float = 0.2,
    background: float = 0.15,
    width: float = 0.02,
) -> DNSP:
    """Kinds of sequence among random types, in seconds. Each lasts 0.5 s, with 0.8 events a member."""
    rng, names = np.random.default_rng(seed), [f"n{i:03}" for i in range(types)]
    edges = [
        Edge(f"kind{kind}", str(name), 0.8, delay / width, delay, "normal")
        for kind in range(kinds)
        for name, delay in zip(
            rng.choice(names, members, replace=False), 4 * width + rng.uniform(0, 0.5, members), strict=True
        )
    ]
    return DNSP(names, {edge.parent: rate for edge in edges}, edges, dict.fromkeys(names, background))


FAULTS = {  # each alarm's delay, in seconds
    "bearing": {"vibration": 30, "bearing hot": 150, "motor current": 210, "pump trip": 270, "flow low": 300},
    "leak": {"pressure low": 30, "flow low": 60, "tank low": 180, "sump high": 240, "pump trip": 360},
    "power": {"voltage dip": 30, "pump trip": 45, "link lost": 60, "pressure low": 120, "on battery": 150},
}


def alarm_model() -> DNSP:
    """The tutorial's pump station, in seconds: each fault comes about twice a day, and each alarm 6 times."""
    names = sorted({*(name for alarms in FAULTS.values() for name in alarms), "door open", "filter dirty"})
    edges = [
        Edge(fault, name, 1.2, delay / (5 + delay / 20), delay, "normal")
        for fault, alarms in FAULTS.items()
        for name, delay in alarms.items()
    ]
    return DNSP(names, dict.fromkeys(FAULTS, 2 / 86_400), edges, dict.fromkeys(names, 6 / 86_400), "seconds")
