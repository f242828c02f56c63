"""Whether a change of level is told from a cause."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.study.cells import table
from benchmarks.study.jobs import Outcome, Section, Study, repeated
from nsplightning import DNSP, EventSequence, decluster, fit, sample_posterior
from nsplightning.datamodules.readers import read_events
from nsplightning.evaluation.explanation import cause_chances

LOGS, STEPS_A_DAY, SMALL_SHARE = 10, 48, 0.1
FIRST_SEED = 200  # Lower ones were used in developing the search.
FOLLOW_UPS, FOLLOW_UP_DAYS = 0.4, 1 / 144
DRIFTS = {
    "step": "Poisson, with a step",
    "growth": "Poisson, growing",
    "gap": "Poisson, with a gap of 17 days",
    "wander": "Poisson, on a wandering level",
    "hawkes": "Hawkes with delays of 10 minutes, growing",
}


def drifting_log(kind: str, seed: int) -> tuple[pd.DataFrame, float]:
    """A log of 90 to 240 days, with a daily cycle at odd seeds; and the share of it that was triggered."""
    rng = np.random.default_rng([seed, list(DRIFTS).index(kind)])
    days, daily = int(rng.integers(90, 240)), rng.uniform(8, 25)
    time, change = np.arange(days * STEPS_A_DAY) / STEPS_A_DAY, days * rng.uniform(0.2, 0.6)
    if kind == "step":
        level = np.where(time < change, 1.0, rng.choice([0.3, 2.0, 3.0]))
    elif kind == "gap":
        level = np.where((time < change) | (time >= change + 17), 1.0, 0.0)
    elif kind == "wander":
        kept = np.exp(-1 / STEPS_A_DAY / rng.uniform(3, 30))
        level = np.exp(lfilter([np.sqrt(1 - kept**2) / 2], [1, -kept], rng.normal(size=len(time))))
    else:
        level = np.exp(time / days * rng.uniform(1, 2.5)) / 2
    counts = rng.poisson(daily * level * (1 + seed % 2 * 0.8 * np.sin(2 * np.pi * time)) / STEPS_A_DAY)
    generations = [np.repeat(time, counts) + rng.random(counts.sum()) / STEPS_A_DAY]
    while kind == "hawkes" and len(generations[-1]):
        parents = np.repeat(generations[-1], rng.poisson(FOLLOW_UPS, len(generations[-1])))
        generations.append(parents + rng.exponential(FOLLOW_UP_DAYS, len(parents)))
    times = pd.Timestamp("2023-01-01") + pd.to_timedelta(np.sort(np.concatenate(generations)), "D")
    return pd.DataFrame({"time": times}), 1 - len(generations[0]) / len(times)


def caused_share(model: DNSP, events: EventSequence) -> float:
    """Of the events, those that the model takes to be triggered, or to have a hidden cause."""
    clusters = decluster(sample_posterior(model, events, 16, burn_in=30))
    return float(1 - cause_chances(clusters.events)["routine"].mean())


def _fit_drifts(seed: int, study: Study, outcome: Outcome) -> None:
    for kind in DRIFTS:
        log, true = drifting_log(kind, FIRST_SEED + seed)
        outcome.scores[kind] = caused_share(fit(log, steps=0), read_events(log).sequences[0]), true


def drifts(study: Study) -> str:
    def cells(kind: str) -> list[str]:
        shares, true = np.transpose([seed[kind] for seed in study.repeats("drifts")])
        close = (np.abs(shares - true) < SMALL_SHARE).sum()
        return [f"{true.mean():.0%}", f"{np.median(shares):.0%}", f"{close} of {len(shares)} seeds"]

    headers = ["Log", "Truly caused", "Said to be, in the median", "Within 10 points in"]
    return table(headers, [[label, *cells(kind)] for kind, label in DRIFTS.items()])


SECTION = Section("routines", repeated("drifts", LOGS, 45, _fit_drifts), [drifts])
