"""Forecasts of counts from rolling origins, beside what happened and beside two naive forecasts."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from nsplightning.events.units import unit_seconds
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.progress import progress_bar
from nsplightning.prediction.stream import EventStream

NAIVE = {"last_period": "the same as the last period", "cycle_ago": "the same as a cycle ago"}
CALENDAR = (86_400.0, 604_800.0, 52 * 604_800.0)
LEAST_P_VALUE = 0.01
FEWEST_TO_COMPARE = 5


class Rolling(NamedTuple):
    """How each forecast is made. `cycle` is how far back the second naive forecast looks, if there is one."""

    horizon: float
    cycle: float | None
    level: float = 0.9
    particles: int = 256
    paths: int = 1000
    seed: int = 0


def usual_cycle(model: DNSP, horizon: float) -> float | None:
    """The model's shortest cycle that is longer than the horizon, or else the calendar's."""
    seconds = unit_seconds(model.time_unit)
    periods = sorted({term.period for term in model.terms if term.period})
    multiples = [period * math.ceil(horizon / period) for period in periods[-1:]]
    longer = [period for period in periods if period > horizon]
    calendar = [length / seconds for length in CALENDAR if length / seconds > horizon] if seconds else []
    return next(iter(longer + calendar + multiples), None)


def latest_origins(
    sequences: Sequence[EventSequence],
    horizon: float,
    step: float,
    anchor_of: Callable[[float], float],
    most: int,
) -> list[tuple[EventSequence, Floats]]:
    """Up to `most` origins, from the last sequence backwards, whole steps from the anchor of its end.

    An origin has a whole horizon of its sequence on either side.
    """
    chosen: list[tuple[EventSequence, Floats]] = []
    for sequence in reversed(sequences):
        if most == 0:
            break
        anchor = anchor_of(sequence.end)
        first = math.ceil((sequence.start + horizon - anchor) / step - 1e-9)
        last = math.floor((sequence.end - horizon - anchor) / step + 1e-9)
        if first <= last:
            chosen.append((sequence, anchor + step * np.arange(max(first, last - most + 1), last + 1)))
            most -= len(chosen[-1][1])
    return chosen[::-1]


def crps(draws: Integers, actual: float) -> float:
    """The continuous ranked probability score of the draws' law: E|X − actual| − E|X − X′| / 2."""
    size = len(draws)
    spread = np.sort(draws) @ (2 * np.arange(size) - size + 1) / size**2
    return float(np.abs(draws - actual).mean() - spread)


def _count(sequence: EventSequence, start: float, end: float) -> float:
    """Events from `start` up to `end`, which counts only if it is the sequence's. NaN before that begins."""
    first, last = np.searchsorted(sequence.times, [start, math.inf if end >= sequence.end else end])
    return int(last - first) if start >= sequence.start - 1e-9 * (end - start) else math.nan


def roll(model: DNSP, sequence: EventSequence, origins: Floats, how: Rolling) -> Iterator[dict[str, Any]]:
    """A row for each origin. One stream moves through them, and takes in only the events before each."""
    seen, horizon = sequence.window(sequence.start, origins[0]), how.horizon
    stream = EventStream.from_events(model, seen, how.particles, how.seed)
    for number, origin in enumerate(origins.tolist()):
        new = sequence.window(stream.time, origin)
        stream.extend(new.times, new.types, new.magnitudes, locations=new.locations)
        stream.advance(origin)
        forecast = stream.forecast(horizon, how.paths, how.seed + number)
        actual, lag = _count(sequence, origin, origin + horizon), how.cycle or math.nan
        draws, (low, high) = forecast.counts(), forecast.interval(how.level)
        yield {
            "sequence": sequence.name,
            "from": origin,
            "to": origin + horizon,
            "actual": actual,
            "count_mean": draws.mean(),
            "count_median": np.median(draws),
            "count_low": low,
            "count_high": high,
            "covered": low <= actual <= high,
            "crps": crps(draws, actual),
            "last_period": _count(sequence, origin - horizon, origin),
            "cycle_ago": _count(sequence, origin - lag, origin - (lag - horizon)),
        }


def as_table(rows: Iterable[dict[str, Any]], learned_from: Mapping[str, Any] | None) -> pd.DataFrame:
    """The rows of `roll`, with `trained_on`: "yes", "no", or "unknown" without a record as in data.json."""
    table = pd.DataFrame(rows).astype(dict.fromkeys(NAIVE, "Int64"))
    if learned_from is None:
        return table.assign(trained_on="unknown")
    until = [learned_from["held_out_from"].get(name, learned_from["end"]) for name in table["sequence"]]
    overlaps = (table["to"] > learned_from["start"]) & (table["from"] < until)
    return table.assign(trained_on=np.where(overlaps, "yes", "no"))


def roll_all(
    model: DNSP,
    chosen: Sequence[tuple[EventSequence, Floats]],
    how: Rolling,
    learned_from: Mapping[str, Any] | None,
    most_simulated: float = math.inf,
) -> pd.DataFrame:
    """The table of all the `latest_origins`. It is refused once so many events have been simulated."""
    if not chosen:
        raise InputError("No origin has a whole horizon on either side. Try `nsp backtest` with a short one.")
    every = (row for sequence, origins in chosen for row in roll(model, sequence, origins, how))
    rows, simulated = [], 0.0
    for row in progress_bar("Backtesting", sum(len(origins) for _, origins in chosen), every):
        rows.append(row)
        simulated += how.paths * row["count_mean"]
        if simulated > most_simulated:
            raise InputError("Its forecasts grew too large. Try `nsp backtest` with a short horizon.")
    return as_table(rows, learned_from)


def summarise(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Coverage and mean scores, for each value of `trained_on`."""
    return {str(group): _scores(rows) for group, rows in table.groupby("trained_on")}


def _scores(table: pd.DataFrame) -> dict[str, Any]:
    """A naive forecast is one number, so its CRPS is its absolute error."""
    naive = {}
    for name in NAIVE:
        known = table[table[name].notna()]
        naive[name] = {
            "origins": len(known),
            "crps": float((known[name].astype(float) - known["actual"]).abs().mean()),
            "model_crps": float(known["crps"].mean()),
        }
    return {
        "origins": len(table),
        "covered": int(table["covered"].sum()),
        "crps": float(table["crps"].mean()),
        "absolute_error": float((table["count_median"] - table["actual"]).abs().mean()),
        **naive,
    }


def warnings_of(table: pd.DataFrame, level: float) -> list[str]:
    """Sentences on intervals that hold too seldom, and on losing to a naive forecast, beyond chance.

    Origins that the model was trained on count only if there are no others.
    """
    table = table if table["trained_on"].eq("yes").all() else table[table["trained_on"] != "yes"]
    warnings, covered = [], int(table["covered"].sum())
    if stats.binom.cdf(covered, len(table), level) < LEAST_P_VALUE:
        warnings.append(
            f"In the backtest, the {level:.0%} intervals held only {covered} of {len(table)} counts. "
            "Take forecasts to be less sure than they say."
        )
    for name, phrase in NAIVE.items():
        loss = (table["crps"] - (table[name].astype(float) - table["actual"]).abs()).dropna()
        margin = stats.t.isf(LEAST_P_VALUE, len(loss) - 1) * loss.sem()
        if len(loss) >= FEWEST_TO_COMPARE and loss.mean() > margin:
            warnings.append(f"In the backtest, the forecasts were worse than '{phrase}'.")
    return warnings
