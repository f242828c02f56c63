"""Forecast what follows each sequence of a file: its next event, and its counts over a horizon."""

from pathlib import Path
from typing import Any

import pandas as pd
from tabulate import tabulate

from nsplightning.cli.options import (
    events_parser,
    length_of,
    read_for,
    repeat_failed_checks,
    require_level,
    require_new,
    require_picture,
)
from nsplightning.datamodules.readers import Clock, write_csv
from nsplightning.datamodules.readers.clock import axis_of, in_clock
from nsplightning.datamodules.trained import TrainedModel
from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from nsplightning.numerics.parallel import thread_map
from nsplightning.prediction.forecast import Forecast
from nsplightning.prediction.stream import EventStream
from nsplightning.reporting.words import duration

MOST_SHOWN = 5
TIMES = ("from", "next_mean", "next_median", "next_low", "next_high")


def main(argv: list[str]) -> None:
    parser = events_parser("forecast", __doc__, samples=256)
    parser.add_argument("--horizon", help="count events over this length of time, such as 6h or 3.5")
    parser.add_argument("--at", dest="data.end", metavar="TIME", help="forecast from then; default: the end")
    parser.add_argument("--at_least", type=int, default=1, metavar="N", help="give the chance of N or more")
    parser.add_argument("--level", type=float, default=0.9, help="of the intervals; default: 0.9")
    parser.add_argument("--output", help="also write the forecasts to this CSV")
    parser.add_argument("--plot", metavar="PNG", help="draw the first sequence's fan chart in this file")
    parser.set_defaults(**{"data.end": "null"})
    arguments = parser.parse_args(argv)
    require_level(arguments.level)
    if arguments.plot:
        require_picture(arguments.plot, arguments.events, arguments.output)
        if arguments.horizon is None:
            raise InputError("--plot draws the counts over a horizon. Pass one, as in --horizon 1d.")
    if arguments.output:
        require_new(arguments.output, arguments.events, arguments.model)
    trained = TrainedModel.load(arguments.model)
    log, model = read_for(trained, arguments)
    if trained.refitted and not trained.ends_early(log):
        model = trained.on_clock(trained.refitted, log)
    repeat_failed_checks(trained)
    horizon = None if arguments.horizon is None else length_of("--horizon", arguments.horizon, log.clock)

    def forecast(index: int) -> pd.DataFrame:
        sequence = log.sequences[index]
        stream = EventStream.from_events(model, sequence, arguments.num_samples, arguments.seed)
        counts = None if horizon is None else stream.forecast(horizon, seed=arguments.seed)
        if counts and arguments.plot and index == 0:
            _draw(sequence, counts, log.clock, arguments)
        return _forecast_table(stream, sequence.name, counts, arguments)

    tables = thread_map(forecast, range(len(log.sequences)), "Forecasting")
    for table in tables[:MOST_SHOWN]:
        print(_describe(table, log.clock, horizon, arguments))
    if len(tables) > MOST_SHOWN:
        print(f"... and {len(tables) - MOST_SHOWN:,} more sequences. --output writes them all.")
    if arguments.output:
        write_csv(in_clock(pd.concat(tables), log.clock, *TIMES), arguments.output)


def _draw(sequence: EventSequence, counts: Forecast, clock: Clock, arguments: Any) -> None:
    from nsplightning.reporting.forecasts import plot_fan  # matplotlib is slow to load
    from nsplightning.reporting.style import save_figure

    figure = plot_fan(sequence, counts, arguments.level, axis_of(clock), clock.time_unit)
    save_figure(figure, Path(arguments.plot))


def _forecast_table(stream: EventStream, name: str, counts: Forecast | None, arguments: Any) -> pd.DataFrame:
    """A row for each type, and a last one for all together."""
    law, tail = stream.next_event(), (1 - arguments.level) / 2
    gaps = [0.0, law.mean_gap, *law.quantile([0.5, tail, 1 - tail])]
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
        digits = 0 if clock.is_calendar and gap > 10 else 6
        return f"{clock.label(round(first[column], digits))} (in {length(gap)})"

    columns = {"Type": table["type"], "Comes next": table["next_probability"].map("{:.1%}".format)}
    if horizon is not None:
        columns[f"Mean count in {length(horizon)}"] = table["count_mean"].map("{:.2f}".format)
        columns[f"{level} interval"] = (
            table["count_low"].astype(str) + " to " + table["count_high"].astype(str)
        )
        columns[f"At least {arguments.at_least}"] = table.iloc[:, -1].map("{:.1%}".format)
    return (
        f"Sequence {first['sequence']!r}, from {clock.label(first['from'])}\n"
        f"Next event: mean {moment('next_mean')}, median {moment('next_median')}\n"
        f"{level} interval: {moment('next_low')} to {moment('next_high')}\n"
        f"{tabulate(columns, 'keys', disable_numparse=True)}\n"
    )
