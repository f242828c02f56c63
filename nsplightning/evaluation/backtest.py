"""Forecasts of counts from rolling origins, beside what happened and beside simpler forecasts."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from nsplightning.errors import InputError
from nsplightning.evaluation.rivals import MOST_PERIODS, RIVALS, rival_draws, season_length
from nsplightning.evaluation.tally import ROUNDING, Tally
from nsplightning.events import EventSequence
from nsplightning.events.gaps import Gaps, latest_part, unrecorded
from nsplightning.events.units import unit_seconds
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.garbage import collector_paused
from nsplightning.numerics.progress import progress_bar
from nsplightning.prediction.stream import EventStream

NAIVE = {"last_period": "the same as the last period", "cycle_ago": "the same as a cycle ago"}
OTHERS = NAIVE | RIVALS
MOST_CANDIDATES = 1_000_000  # origins, among which to look for those that touch no gap
CALENDAR = (86_400.0, 604_800.0, 52 * 604_800.0)
LEAST_P_VALUE = 0.01
FEWEST_TO_COMPARE = 5


class Rolling(NamedTuple):
    """How each forecast is made, and counted. `cycle` is the season of the simpler ones, if there is one."""

    horizon: float
    cycle: float | None
    level: float = 0.9
    particles: int = 256
    paths: int = 1000
    seed: int = 0
    tally: Tally = Tally()
    method: str = "filter"


def usual_cycle(model: DNSP, horizon: float) -> float | None:
    """The model's shortest cycle that is longer than the horizon, or else the calendar's."""
    seconds, periods = unit_seconds(model.time_unit), model.periods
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
    gaps: Gaps = (),
) -> list[tuple[EventSequence, Floats]]:
    """Up to `most` origins, from the last sequence backwards, whole steps from the anchor of its end.

    An origin has a whole horizon of its sequence on either side, and no gap in the one that follows.
    """
    chosen: list[tuple[EventSequence, Floats]] = []
    for sequence in reversed(sequences):
        if most == 0:
            break
        anchor = anchor_of(sequence.end)
        first = math.ceil((sequence.start + horizon - anchor) / step - 1e-9)
        last = math.floor((sequence.end - horizon - anchor) / step + 1e-9)
        candidates = max(most, MOST_CANDIDATES) if len(gaps) else most
        origins = anchor + step * np.arange(max(first, last - candidates + 1), last + 1)
        lost = unrecorded(gaps, np.column_stack([origins, origins + horizon]).ravel())[::2]
        if len(origins := origins[lost <= ROUNDING * horizon / 2]):
            chosen.append((sequence, origins[-most:]))
            most -= len(chosen[-1][1])
    return chosen[::-1]


def crps(draws: Integers | Floats, actual: float) -> float:
    """The continuous ranked probability score of the draws' law: E|X − actual| − E|X − X′| / 2."""
    size = len(draws)
    spread = np.sort(draws) @ (2 * np.arange(size) - size + 1) / size**2
    return float(np.abs(draws - actual).mean() - spread)


def roll(model: DNSP, sequence: EventSequence, origins: Floats, how: Rolling) -> Iterator[dict[str, Any]]:
    """A row for each origin. A stream moves through them, and takes in only the events before each.

    After a gap, a new stream begins, which has the earlier events as its history.
    """
    stream, horizon, between = None, how.horizon, how.tally.counter(sequence)
    began, cycles = sequence.place_in_log()[0].start, _rival_cycles(model, how.cycle)
    for number, origin in enumerate(origins.tolist()):
        seen = latest_part(sequence.window(sequence.start, origin), how.tally.gaps)
        if stream is None or stream.time < seen.start:
            stream = EventStream.from_events(model, seen, how.particles, how.seed, method=how.method)
        new = sequence.window(stream.time, origin)
        stream.extend(new.times, new.types, new.magnitudes, locations=new.locations)
        stream.advance(origin)
        with collector_paused():  # Events that are simulated one by one make millions of small objects.
            forecast = stream.forecast(horizon, how.paths, how.seed + number).unthinned(how.tally.kept_share)
        periods = int(np.clip((origin - began) / horizon + 1e-9, 1, MOST_PERIODS))
        *past, actual = between(origin + horizon * np.arange(-periods, 2))
        draws, (low, high) = forecast.counts(), forecast.interval(how.level)
        row = {
            "sequence": sequence.name,
            "from": origin,
            "to": origin + horizon,
            "actual": int(actual),
            "count_mean": draws.mean(),
            "count_median": np.median(draws),
            "count_low": low,
            "count_high": high,
            "covered": low <= actual <= high,
            "crps": crps(draws, actual),
            "last_period": past[-1],
            "cycle_ago": between(origin - np.array([how.cycle, how.cycle - horizon]))[0]
            if how.cycle
            else None,
        }
        theirs = rival_draws(np.array(past), season_length(cycles, horizon, periods))
        for name in RIVALS:
            row[f"{name}_mean"] = theirs[name].mean() if theirs else math.nan
            row[f"{name}_crps"] = crps(theirs[name], actual) if theirs else math.nan
        yield row


def _rival_cycles(model: DNSP, cycle: float | None) -> list[float]:
    """An analyst would compare an hour with that of the same weekday, given enough weeks."""
    if cycle and math.isclose(cycle * (unit_seconds(model.time_unit) or 0.0), CALENDAR[0]):
        return [7 * cycle, cycle]
    return [cycle] if cycle else []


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
        simulated += how.paths * row["count_mean"] * how.tally.kept_share
        if simulated > most_simulated:
            raise InputError("Its forecasts grew too large. Try `nsp backtest` with a short horizon.")
    return as_table(rows, learned_from)


def summarise(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Coverage and mean scores, for each value of `trained_on`."""
    return {str(group): _scores(rows) for group, rows in table.groupby("trained_on")}


def _crps_of(table: pd.DataFrame, name: str) -> pd.Series:
    """That of one of OTHERS, where it has a forecast. A naive one is a number, whose CRPS is its error."""
    errors = (table[name].astype(float) - table["actual"]).abs() if name in NAIVE else table[f"{name}_crps"]
    return errors.dropna()


def _scores(table: pd.DataFrame) -> dict[str, Any]:
    others = {}
    for name in OTHERS:
        theirs = _crps_of(table, name)
        ours = table["crps"][theirs.index]
        others[name] = {
            "origins": len(theirs),
            "crps": float(theirs.mean()),
            "model_crps": float(ours.mean()),
        }
    return {
        "origins": len(table),
        "covered": int(table["covered"].sum()),
        "crps": float(table["crps"].mean()),
        "absolute_error": float((table["count_median"] - table["actual"]).abs().mean()),
        **others,
    }


def warnings_of(table: pd.DataFrame, level: float) -> list[str]:
    """Sentences on intervals that hold too seldom, and on losing to a simpler forecast, beyond chance.

    Origins that the model was trained on count only if there are no others.
    """
    table = table if table["trained_on"].eq("yes").all() else table[table["trained_on"] != "yes"]
    warnings, covered = [], int(table["covered"].sum())
    if stats.binom.cdf(covered, len(table), level) < LEAST_P_VALUE:
        warnings.append(
            f"In the backtest, the {level:.0%} intervals held only {covered} of {len(table)} counts. "
            "Take forecasts to be less sure than they say."
        )
    for name, phrase in OTHERS.items():
        loss = (table["crps"] - _crps_of(table, name)).dropna()
        margin = stats.t.isf(LEAST_P_VALUE, len(loss) - 1) * loss.sem()
        if len(loss) >= FEWEST_TO_COMPARE and loss.mean() > margin:
            warnings.append(f"In the backtest, the forecasts were worse than '{phrase}'.")
    return warnings
