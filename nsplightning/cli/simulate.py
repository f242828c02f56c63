"""Draw events from a model, as a CSV that the experiment `custom` reads."""

import re

import numpy as np
import pandas as pd

from nsplightning.cli.options import length_of, model_parser, require_new
from nsplightning.datamodules.readers import Clock, limits, write_csv
from nsplightning.datamodules.readers.clock import in_clock
from nsplightning.datamodules.readers.numbers import PLAIN
from nsplightning.datamodules.trained import TrainedModel
from nsplightning.errors import InputError, require_count
from nsplightning.model import DNSP
from nsplightning.model.terms import NO_EVENT, Moments


def main(argv: list[str]) -> None:
    parser = model_parser("simulate", __doc__)
    parser.add_argument("--duration", required=True, help="of each sequence, such as 7d or 20")
    parser.add_argument("--sequences", type=int, default=1, metavar="N", help="default: 1")
    parser.add_argument("--start", default="0", help="a number, or a date to get timestamps; default: 0")
    parser.add_argument("--output", required=True, help="the CSV to write")
    arguments = parser.parse_args(argv)
    require_count("--sequences", arguments.sequences)
    require_count("--seed", arguments.seed, least=0)
    require_new(arguments.output, arguments.model)
    model = TrainedModel.load(arguments.model).model
    clock = Clock(time_unit=model.time_unit)
    length = length_of("--duration", arguments.duration, clock)
    if not re.fullmatch(PLAIN, arguments.start):
        if clock.unit_seconds is None:
            raise InputError(
                'Dates need the model\'s time unit. Name it in model.json, as in "time_unit": "days".'
            )
        model, length = model.in_unit(1 / clock.unit_seconds, "seconds"), length * clock.unit_seconds
        clock = Clock("timestamp", next((cycle.timezone for cycle in model.cycles if cycle.timezone), "UTC"))
    start = clock.parse_time(arguments.start)
    _require_few(arguments.sequences * (1 + _least_expected(model, start, length)))
    tables, rows = [], 0
    for index in range(arguments.sequences):
        tables.append(_simulate(model, start, start + length, arguments.seed, index))
        rows += len(tables[-1])
        _require_few(rows)
    table = pd.concat(tables)
    write_csv(in_clock(table, clock, "time", "start", "end"), arguments.output)
    print(
        f"Wrote {table['time'].count():,} events in {arguments.sequences:,} sequences to {arguments.output}"
    )


def _least_expected(model: DNSP, start: float, length: float) -> float:
    """The mean count, without what has no closed form: renewal, and excitation that grows without bound."""
    rates = model.mean_rates() if model.branching_ratio < 1 else model.steady_rates()
    opening = Moments.single(start, start, 0.0, NO_EVENT, model.observed)
    trends = sum(float(trend.integral(opening, np.array([length]))[0]) for trend in model.trends)
    return length * sum(rates[kind] for kind in model.observed) + trends


def _require_few(rows: float) -> None:
    way_out = "Ask for a shorter --duration, or fewer --sequences."
    limits.require_within("That simulation", rows, limits.MAX_ROWS, "rows", way_out)


def _simulate(model: DNSP, start: float, end: float, seed: int, index: int) -> pd.DataFrame:
    """One sequence's rows. An empty one keeps a row with no time, since quiet windows are data too."""
    events = model.simulate(end, start, int(np.random.default_rng([seed, index]).integers(2**63)))
    times, types = (events.times, events.types) if len(events) else (np.array([np.nan]), np.array([""]))
    table = pd.DataFrame({"sequence": index + 1, "time": times, "type": types, "start": start, "end": end})
    return table.assign(magnitude=events.magnitudes if len(events) else np.nan) if model.magnitudes else table
