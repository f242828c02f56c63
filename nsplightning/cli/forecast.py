"""Forecast what follows each sequence of a file: its next event, and its counts over a horizon.

In space, a horizon also writes a map of expected counts and the simulated catalogs, beside --output.
"""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

from nsplightning.cli.forecast_files import Files, is_held_out, what_happened, write_files
from nsplightning.cli.options import (
    add_forecast_options,
    events_parser,
    length_of,
    load_to_forecast,
    read_for,
    repeat_failed_checks,
)
from nsplightning.datamodules.readers import Clock, write_csv
from nsplightning.datamodules.readers.clock import axis_of, in_clock
from nsplightning.errors import InputError, require_count
from nsplightning.events import EventSequence
from nsplightning.events.gaps import latest_part
from nsplightning.model import DNSP
from nsplightning.numerics.parallel import thread_map
from nsplightning.prediction.forecast import Forecast
from nsplightning.prediction.grid import Grid
from nsplightning.prediction.stream import EventStream
from nsplightning.reporting.words import duration, thinning_sentence

MOST_SHOWN = 5
RECENT = 1000  # events
TIMES = ("from", "next_mean", "next_median", "next_low", "next_high")


def main(argv: list[str]) -> None:
    parser = events_parser("forecast", __doc__, samples=256)
    parser.add_argument("--horizon", help="count events over this length of time, such as 6h or 3.5")
    parser.add_argument("--at", dest="data.end", metavar="TIME", help="forecast from then; default: the end")
    parser.add_argument("--at_least", type=int, default=1, metavar="N", help="give the chance of N or more")
    add_forecast_options(parser, "the forecasts", "the first sequence's fan chart")
    parser.add_argument("--simulations", type=int, default=2000, metavar="N", help="default: 2000")
    space = parser.add_argument_group("in space")
    space.add_argument("--cell", type=float, help="the side of the map's cells, in the file's coordinates")
    space.add_argument(
        "--compare", action="store_true", help="score the map by the events after --at, beside a naive one"
    )
    parser.set_defaults(**{"data.end": "null"})
    arguments = parser.parse_args(argv)
    require_count("--simulations", arguments.simulations)
    if arguments.plot and arguments.horizon is None:
        raise InputError("--plot draws the counts over a horizon. Pass one, as in --horizon 1d.")
    trained = load_to_forecast(arguments)
    files = Files.of(arguments) if trained.model.spatial and arguments.horizon is not None else None
    if not files and (arguments.compare or arguments.cell is not None):
        raise InputError("--cell and --compare are for a map. Pass a model in space, and a --horizon.")
    log, model = read_for(trained, arguments)
    # In a comparison, or from an earlier time, a refit has seen the answer.
    if trained.refitted and not (arguments.compare or trained.ends_early(log)):
        model = trained.on_clock(trained.refitted, log)
    repeat_failed_checks(trained)
    _warn_of_large_events(model, log.sequences)
    horizon = None if arguments.horizon is None else length_of("--horizon", arguments.horizon, log.clock)
    region, first = log.sequences[0].region, list[Forecast]()
    grid = Grid(region, arguments.cell, log.projection) if files and region else None
    later = what_happened(trained, log, horizon, arguments) if horizon and arguments.compare else None

    def forecast(index: int) -> pd.DataFrame:
        sequence = latest_part(log.sequences[index], log.conditions.gaps)
        stream = EventStream.from_events(
            model, sequence, arguments.num_samples, arguments.seed, method=arguments.method
        )
        counts = None if horizon is None else stream.forecast(horizon, arguments.simulations, arguments.seed)
        counts = counts and counts.unthinned(log.kept_share)
        if counts and index == 0:
            first.append(counts)
        return _forecast_table(stream, sequence.name, counts, log.kept_share, arguments)

    tables = thread_map(forecast, range(len(log.sequences)), "Forecasting")
    for table in tables[:MOST_SHOWN]:
        print(_describe(table, log.clock, horizon, arguments))
    if len(tables) > MOST_SHOWN:
        print(f"... and {len(tables) - MOST_SHOWN:,} more sequences. --output writes them all.")
    if log.kept_share < 1:
        print(thinning_sentence(log.kept_share))
    if arguments.output:
        write_csv(in_clock(pd.concat(tables), log.clock, *TIMES), arguments.output)
    if arguments.plot:
        _draw(log.sequences[0], first[0], log.clock, arguments)
    if files and grid:
        print(write_files(first[0], grid, log, later, files, arguments))
        if arguments.compare and not is_held_out(trained, log):
            print(
                "The model may have been trained on the events that it is compared with, which flatters it."
            )
    elif model.spatial:
        print("For a map and simulated catalogs, pass a horizon, as in --horizon 1d.")


def _warn_of_large_events(model: DNSP, sequences: list[EventSequence]) -> None:
    recent = [one.part(max(len(one) - RECENT, 0), len(one)) for one in sequences]
    for kind, law in model.magnitudes.items():
        marks = [one.magnitudes[one.types == kind] for one in recent if one.magnitudes is not None]
        if (largest := np.nanmax(np.concatenate([[-math.inf], *marks]))) > law.cap:
            print(
                f"Warning: a recent event has the magnitude {largest:g}, and the model knows none above "
                f"{law.cap:.1f}. Its counts may be far too low. Train on data that has such events.",
                file=sys.stderr,
            )


def _draw(sequence: EventSequence, counts: Forecast, clock: Clock, arguments: Any) -> None:
    from nsplightning.reporting.forecasts import plot_fan  # matplotlib is slow to load
    from nsplightning.reporting.style import save_figure

    figure = plot_fan(sequence, counts, arguments.level, axis_of(clock), clock.time_unit)
    save_figure(figure, Path(arguments.plot))


def _forecast_table(
    stream: EventStream, name: str, counts: Forecast | None, kept_share: float, arguments: Any
) -> pd.DataFrame:
    """A row for each type, and a last one for all together."""
    law, tail = stream.next_event(), (1 - arguments.level) / 2
    # The file's own events come so many times as often as the kept ones.
    gaps = kept_share * np.array([0.0, law.mean_gap, *law.quantile([0.5, tail, 1 - tail])])
    table = pd.DataFrame(
        {
            "sequence": name,
            **{column: stream.time + gap for column, gap in zip(TIMES, gaps, strict=True)},
            "type": [*law.type_probability, "(all)"],
            "next_probability": [*law.type_probability.values(), 1.0],
        }
    )
    if counts is not None:
        table = table.join(counts.summary(arguments.level).drop(columns="type").add_prefix("count_"))
        chances = [counts.probability_at_least(arguments.at_least, kind) for kind in (*counts.types, None)]
        table[f"at_least_{arguments.at_least}"] = chances
    return table


def _describe(table: pd.DataFrame, clock: Clock, horizon: float | None, arguments: Any) -> str:
    first, level = table.iloc[0], f"{arguments.level:.0%}"

    def length(value: float) -> str:
        return duration(value, clock.time_unit)

    def moment(column: str) -> str:
        gap = first[column] - first["from"]
        if clock.is_calendar and pd.isna(clock.to_datetimes(first[column])[0]):
            return f"beyond the calendar (in {length(gap)})" if gap < math.inf else "never"
        digits = 0 if clock.is_calendar and gap * clock.date_seconds > 10 else 6
        time = round(first[column] * clock.date_seconds, digits) / clock.date_seconds
        return f"{clock.label(time)} (in {length(gap)})"

    columns = {"Type": table["type"], "Comes next": table["next_probability"].map("{:.1%}".format)}
    if horizon is not None:
        columns[f"Mean count in {length(horizon)}"] = table["count_mean"].map("{:.2f}".format)
        columns[f"{level} interval"] = table[["count_low", "count_high"]].astype(str).agg(" to ".join, axis=1)
        columns[f"At least {arguments.at_least}"] = table.iloc[:, -1].map("{:.1%}".format)
    return (
        f"Sequence {first['sequence']!r}, from {clock.label(first['from'])}\n"
        f"Next event: mean {moment('next_mean')}, median {moment('next_median')}\n"
        f"{level} interval: {moment('next_low')} to {moment('next_high')}\n"
        f"{tabulate(columns, 'keys', disable_numparse=True)}\n"
    )
