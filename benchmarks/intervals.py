"""How often 90% intervals hold the truth: python -m benchmarks.intervals [--logs N].

Each simulated log is fitted with the true parts, from a start that is off by a factor of 1.5. The naive
intervals are from binomial and Poisson errors of the counts, as if each event's cause were known.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from tabulate import tabulate

from nsplightning import DNSP, Covariate, Edge, EventSequence, Routine, Season, fit, parameter_intervals
from nsplightning.analyses.intervals import DEVIATIONS, quantities_of
from nsplightning.training.selection.routine_fit import fit_routine

DAYS, BACKGROUND, TOP_RATE, STEPS = 200, 4.0, 0.15, 80
CAUSED, TRIGGERED = Edge("top", "a", 12, 1.3, 0.15), Edge("a", "a", 0.2, 1.0, 0.003)


def _with_causes(rng: np.random.Generator) -> tuple[EventSequence, DNSP, DNSP, dict[str, float]]:
    """A log, its true and its fitted model, and its true shares, for which it is simulated here."""

    def children(parents: np.ndarray, edge: Edge) -> np.ndarray:
        times = np.repeat(parents, rng.poisson(edge.p, len(parents)))
        times = times + edge.scale * rng.weibull(edge.k, len(times))
        return times[times < DAYS]

    routine, tops = (rng.uniform(0, DAYS, rng.poisson(rate * DAYS)) for rate in (BACKGROUND, TOP_RATE))
    generations = [routine, hidden := children(tops, CAUSED)]
    latest = np.append(routine, hidden)
    while len(latest := children(latest, TRIGGERED)):
        generations.append(latest)
    times = np.sort(np.concatenate(generations))
    log = EventSequence(times, ["a"] * len(times), DAYS)
    true = DNSP(["a"], {"top": TOP_RATE}, [CAUSED, TRIGGERED], {"a": BACKGROUND})
    off = 1.5 ** rng.choice([-1, 1], 4)
    edges = [replace(CAUSED, p=12 * off[0], scale=0.15 * off[1]), replace(TRIGGERED, p=0.2 * off[2])]
    fitted = fit([log], init=true.replace(edges=edges, top_rate={"top": TOP_RATE * off[3]}), steps=STEPS)
    counts = {
        "routine": len(routine),
        "hidden": len(hidden),
        "triggered": len(times) - len(routine) - len(hidden),
    }
    return log, true, fitted, {f"share[{name}]": count / len(times) for name, count in counts.items()}


def _with_factors(rng: np.random.Generator) -> tuple[EventSequence, DNSP, DNSP, dict[str, float]]:
    """The same for a routine with a daily shape, holidays and a covariate."""
    shape = np.log(10) + np.sin(np.arange(6))
    holidays = np.sort(rng.choice(DAYS, 10, replace=False)).tolist()
    season = Season(1.0, [shape.tolist()], holidays, (shape - 0.5).tolist())
    weather = Covariate("weather", np.arange(DAYS + 1.0).tolist(), rng.normal(size=DAYS).tolist(), 0.2)
    routine = Routine("a", 1 / 6, [1.0], seasons=[season], covariates=[weather])
    true = DNSP(["a"], {}, [], terms=[routine])
    log = true.simulate(end=DAYS, seed=int(rng.integers(2**31)))
    return log, true, true.replace(terms=[fit_routine(routine, [log]).routine]), {}


def trials(logs: int) -> Iterator[dict[str, object]]:
    for seed in range(logs):
        for simulate in (_with_causes, _with_factors):
            log, true, fitted, truth = simulate(np.random.default_rng(seed))
            pairs = [(edge.parent, edge.child) for edge in true.edges]
            truth |= {quantity.parameter: quantity.value for quantity in quantities_of(true, pairs)}
            began = time.process_time()
            table = parameter_intervals(fitted, log, seed=seed)
            seconds = time.process_time() - began
            for row in table.to_dict("records"):
                name, value = row["parameter"], truth[row["parameter"]]
                yield {
                    "Parameter": name.partition(":")[0].removesuffix("]") + "]",
                    "Held": row["low"] <= value <= row["high"],
                    "Naive": _naive_holds(name, value, table.set_index("parameter")["estimate"], len(log)),
                    "Pinned down": row["pinned_down"],
                    "High / low": row["high"] / row["low"],
                    "Seconds": seconds,
                }


def _naive_holds(name: str, truth: float, estimates: pd.Series, events: int) -> float:
    if name.startswith("factor"):
        return np.nan
    if name.startswith("share"):
        return abs(truth - estimates[name]) < DEVIATIONS * np.sqrt(
            estimates[name] * (1 - estimates[name]) / events
        )
    count = events * estimates["share[hidden]" if "top" in name else "share[triggered]"]
    count = DAYS / estimates[name] if name.startswith("mean_gap") else count
    return abs(np.log(truth / estimates[name])) < DEVIATIONS / np.sqrt(count)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=100)
    warnings.simplefilter("ignore")
    results = pd.DataFrame(trials(parser.parse_args().logs)).astype({"Naive": float})
    print(tabulate(results.groupby("Parameter", sort=False).mean().round(2), "keys", "github"))
