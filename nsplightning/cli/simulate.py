"""Draw events from a model, as a CSV for `custom`, or in space `custom_spacetime` or `custom_spatial`."""

import argparse
import re

import numpy as np
import pandas as pd

from nsplightning.cli.options import length_of, model_parser, require_new, with_file_places
from nsplightning.datamodules.readers import Clock, Projection, limits, write_csv
from nsplightning.datamodules.readers.clock import in_clock
from nsplightning.datamodules.readers.numbers import PLAIN
from nsplightning.datamodules.trained import TrainedModel
from nsplightning.errors import InputError, require_count
from nsplightning.model import DNSP
from nsplightning.model.moments import NO_EVENT, Moments
from nsplightning.reporting.words import counted


def main(argv: list[str]) -> None:
    parser = model_parser("simulate", __doc__)
    parser.add_argument("--duration", help="of each sequence, such as 7d or 20; patterns have none")
    parser.add_argument("--sequences", type=int, default=1, metavar="N", help="default: 1")
    parser.add_argument("--start", default="0", help="a number, or a date to get timestamps; default: 0")
    parser.add_argument("--output", required=True, help="the CSV to write")
    arguments = parser.parse_args(argv)
    require_count("--sequences", arguments.sequences)
    require_count("--seed", arguments.seed, least=0)
    require_new(arguments.output, arguments.model)
    trained = TrainedModel.load(arguments.model)
    model = trained.model
    if model.spatial and model.region is None:
        raise InputError(
            'The model is in space and has no region. Give model.json one, as in "region": '
            '{"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]]}.'
        )
    if model.timed:
        model, clock, start, length = _window(model, arguments)
    elif arguments.duration or arguments.start != "0":
        raise InputError(
            "The model is of point patterns, which have no time. Leave out --duration and --start."
        )
    else:
        start, length = 0.0, 1.0
    area = model.region.area if model.region else 1.0
    _require_few(arguments.sequences * (1 + area * _least_expected(model, start, length)))
    tables, rows = [], 0
    for index in range(arguments.sequences):
        tables.append(_simulate(model, start, start + length, arguments.seed, index))
        rows += len(tables[-1])
        _require_few(rows)
    table = pd.concat(tables, ignore_index=True)
    count = int(table["time"].count())
    table = with_file_places(table, trained.projection or Projection()) if model.spatial else table
    if model.timed:
        write_csv(in_clock(table, clock, "time", "start", "end"), arguments.output)
        print(f"Wrote {count:,} events in {arguments.sequences:,} sequences to {arguments.output}")
    else:
        table = table.drop(columns=["time", "start", "end"]).rename(columns={"sequence": "pattern"})
        write_csv(table, arguments.output)
        patterns = counted(arguments.sequences, "pattern")
        print(f"Wrote {counted(count, 'point')} in {patterns} to {arguments.output}")
    if (kept_share := trained.data.get("kept_share", 1.0)) < 1:
        print(
            f"They stand for a random {100 * kept_share:g}% of all, as did those that the model learned from."
        )


def _window(model: DNSP, arguments: argparse.Namespace) -> tuple[DNSP, Clock, float, float]:
    """The model on the output's clock, that clock, and each sequence's start and length."""
    if arguments.duration is None:
        raise InputError("The model has time, so --duration is required. Pass one, such as 7d or 20.")
    clock = Clock(time_unit=model.time_unit)
    length = length_of("--duration", arguments.duration, clock)
    if not re.fullmatch(PLAIN, arguments.start):
        if clock.unit_seconds is None:
            raise InputError(
                'Dates need the model\'s time unit. Name it in model.json, as in "time_unit": "days".'
            )
        model, length = model.in_unit(1 / clock.unit_seconds, "seconds"), length * clock.unit_seconds
        clock = Clock("timestamp", model.timezone or "UTC")
    return model, clock, clock.parse_time(arguments.start), length


def _least_expected(model: DNSP, start: float, length: float) -> float:
    """The mean count, without what has no closed form: renewal, and excitation that grows without bound."""
    rates = model.mean_rates() if model.branching_ratio < 1 else model.steady_rates()
    opening = Moments.single(start, start, 0.0, NO_EVENT, model.observed)
    unsteady = [term for term in model.terms if not (term.mean or term.follows_events)]
    passing = sum(float(term.integral(opening, np.array([length]))[0]) for term in unsteady)
    return length * sum(rates[kind] for kind in model.observed) + passing


def _require_few(rows: float) -> None:
    way_out = "Ask for a shorter --duration, or fewer --sequences."
    limits.require_within("That simulation", rows, limits.MAX_ROWS, "rows", way_out)


def _simulate(model: DNSP, start: float, end: float, seed: int, index: int) -> pd.DataFrame:
    """One sequence's rows. An empty one keeps a row with no time, since quiet windows are data too."""
    seed = int(np.random.default_rng([seed, index]).integers(2**63))
    events = model.simulate(end if model.timed else None, start, seed)
    times, types = (events.times, events.types) if len(events) else (np.array([np.nan]), np.array([""]))
    table = pd.DataFrame({"sequence": index + 1, "time": times, "type": types, "start": start, "end": end})
    if events.locations is not None:
        table[["x", "y"]] = events.locations if len(events) else np.nan
    if model.magnitudes and model.timed:
        table["magnitude"] = events.magnitudes if len(events) else np.nan
    return table
