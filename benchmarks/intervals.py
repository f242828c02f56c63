"""How often 90% intervals hold the truth: python -m benchmarks.intervals [KIND ...] [--logs N].

The naive intervals are from binomial and Poisson errors of the counts, as if each event's cause were known.
"""

import argparse
import re
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from tabulate import tabulate

from nsplightning import DNSP, Covariate, Edge, EventSequence, Routine, Season, fit, parameter_intervals
from nsplightning.analyses.intervals import DEVIATIONS, quantities_of
from nsplightning.training.selection.routine_fit import fit_routine

DAYS, BACKGROUND, TOP_RATE, STEPS = 200, 4.0, 0.15, 80
CAUSED, TRIGGERED = Edge("top", "a", 12, 1.3, 0.15), Edge("a", "a", 0.2, 1.0, 0.003)
OF_TYPES = [Edge("top", "a", 8, 1.3, 0.15), Edge("top", "b", 5, 1.0, 0.3), Edge("b", "c", 0.4, 1.0, 0.003)]
Trial = tuple[EventSequence, DNSP, DNSP, dict[str, float]]
"""A log, its true and its fitted model, and its true shares."""


def _simulated(
    true: DNSP, routine: dict[str, np.ndarray], rng: np.random.Generator
) -> tuple[EventSequence, dict[str, float]]:
    """A log with these routine events, and its true shares, for which it is simulated here."""
    found, counts = dict[str, list[np.ndarray]](), dict.fromkeys(("routine", "hidden", "triggered"), 0)

    def add(node: str, times: np.ndarray, cause: str | None) -> None:
        if cause:
            found.setdefault(node, []).append(times)
            counts[cause] += len(times)
        for edge in (edge for edge in true.edges if edge.parent == node and len(times)):
            children = np.repeat(times, rng.poisson(edge.p, len(times)))
            children = children + edge.scale * rng.weibull(edge.k, len(children))
            add(edge.child, children[children < DAYS], "triggered" if cause else "hidden")

    for kind, times in routine.items():
        add(kind, times, "routine")
    add("top", rng.uniform(0, DAYS, rng.poisson(TOP_RATE * DAYS)), None)
    rows = sorted((time, kind) for kind, parts in found.items() for time in np.concatenate(parts))
    log = EventSequence([time for time, _ in rows], [kind for _, kind in rows], DAYS)
    return log, {f"share[{name}]": n / len(rows) for name, n in counts.items()}


def causes(rng: np.random.Generator) -> Trial:
    """One type, fitted with the true parts from a start that is off by a factor of 1.5."""
    true = DNSP(["a"], {"top": TOP_RATE}, [CAUSED, TRIGGERED], {"a": BACKGROUND})
    log, shares = _simulated(true, {"a": rng.uniform(0, DAYS, rng.poisson(BACKGROUND * DAYS))}, rng)
    off = 1.5 ** rng.choice([-1, 1], 4)
    edges = [replace(CAUSED, p=12 * off[0], scale=0.15 * off[1]), replace(TRIGGERED, p=0.2 * off[2])]
    fitted = fit([log], init=true.replace(edges=edges, top_rate={"top": TOP_RATE * off[3]}), steps=STEPS)
    return log, true, fitted, shares


def searched(rng: np.random.Generator) -> Trial:
    """Three types with a daily wave, whose parts the search must find."""
    true, routine = DNSP(["a", "b", "c"], {"top": TOP_RATE}, OF_TYPES, dict.fromkeys("abc", 1.0)), {}
    for kind, rate in {"a": 2.0, "b": 1.5, "c": 1.0}.items():
        times = rng.uniform(0, DAYS, rng.poisson(2 * rate * DAYS))
        routine[kind] = times[2 * rng.random(len(times)) < 1 + 0.8 * np.sin(2 * np.pi * times)]
    log, shares = _simulated(true, routine, rng)
    return log, true, fit([log], steps=STEPS, time_unit="days"), shares


def _routine(weather: np.ndarray, rng: np.random.Generator) -> Routine:
    shape = np.log(10) + np.sin(np.arange(6))
    holidays = np.sort(rng.choice(DAYS, 10, replace=False)).tolist()
    season = Season(1.0, [shape.tolist()], holidays, (shape - 0.5).tolist())
    covariate = Covariate("weather", np.arange(DAYS + 1.0).tolist(), weather.tolist(), 0.2)
    return Routine("a", 1 / 6, [1.0], seasons=[season], covariates=[covariate])


def factors(rng: np.random.Generator) -> Trial:
    """A daily shape, holidays and a covariate, fitted with those parts."""
    routine = _routine(rng.normal(size=DAYS), rng)
    true = DNSP(["a"], {}, [], terms=[routine])
    log = true.simulate(end=DAYS, seed=int(rng.integers(2**31)))
    return log, true, true.replace(terms=[fit_routine(routine, [log]).routine]), {}


def level(rng: np.random.Generator) -> Trial:
    """The same times a level that wanders for weeks, with a covariate that follows the seasons."""
    seasonal = np.sin(2 * np.pi * (np.arange(DAYS) / 365 + rng.random()))
    routine = _routine(1.3 * seasonal + 0.4 * rng.normal(size=DAYS), rng)
    true, cells = DNSP(["a"], {}, [], terms=[routine]), np.arange(6 * DAYS)
    wander = lfilter([0.04], [1, -0.99], rng.normal(size=DAYS))
    counts = rng.poisson(3 * routine.memory.shape(cells) * np.exp(wander).repeat(6) / 6)
    times = np.sort(np.repeat(cells, counts) + rng.random(counts.sum())) / 6
    log = EventSequence(times, ["a"] * len(times), DAYS)
    outline = replace(routine, scales=[1.0, 4.0, 16.0, 64.0], weights=[1.0] * 5)
    return log, true, true.replace(terms=[fit_routine(outline, [log]).routine]), {}


def trials(
    simulate: Callable[[np.random.Generator], Trial], seeds: Iterable[int]
) -> Iterator[dict[str, object]]:
    """A row for each parameter that both the true and the fitted model have."""
    for seed in seeds:
        began = time.process_time()
        log, true, fitted, truth = simulate(np.random.default_rng(seed))
        pairs = [(edge.parent, edge.child) for edge in true.edges]
        truth |= {quantity.parameter: quantity.value for quantity in quantities_of(true, pairs)}
        fitting, table = time.process_time() - began, parameter_intervals(fitted, log, seed=seed)
        seconds = time.process_time() - began - fitting
        if len(fitted.hidden) == 1:
            table["parameter"] = table["parameter"].str.replace(f"[{fitted.hidden[0]}", "[top")
        estimates = table.set_index("parameter")["estimate"]
        for row in table[table["parameter"].isin(truth)].to_dict("records"):
            name, value = row["parameter"], truth[row["parameter"]]
            yield {
                "Parameter": re.sub(r":.*", "]", name),
                "Held": row["low"] <= value <= row["high"],
                "Naive": _naive_holds(name, value, estimates, len(log)),
                "Pinned down": row["pinned_down"],
                "High / low": row["high"] / row["low"],
                "Error": abs(np.log(row["estimate"] / value)),
                "Seconds": seconds,
                "To fit": fitting,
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
    kinds = {kind.__name__: kind for kind in (causes, factors, level, searched)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(kinds), help=f"of {', '.join(kinds)}")
    parser.add_argument("--logs", type=int, default=100)
    asked = parser.parse_args()
    warnings.simplefilter("ignore")
    for kind in asked.kinds:
        results = pd.DataFrame(trials(kinds[kind], range(asked.logs))).astype({"Naive": float})
        by_parameter = results.groupby("Parameter", sort=False)
        table = by_parameter.mean().round(2).assign(Logs=by_parameter.size())
        print(kind, tabulate(table, "keys", "github"), sep="\n")
