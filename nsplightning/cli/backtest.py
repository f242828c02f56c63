"""Forecast counts from rolling origins in a file, and compare them with what happened."""

from pathlib import Path

import pandas as pd
from tabulate import tabulate

from nsplightning.analyses.backtest import cycle_sentence, notes_on, score_rows, standing, tally_of
from nsplightning.cli.options import (
    add_forecast_options,
    events_parser,
    length_of,
    load_to_forecast,
    read_for,
)
from nsplightning.datamodules.readers import Clock, write_csv
from nsplightning.datamodules.readers.clock import axis_of, in_clock
from nsplightning.errors import InputError, require_count
from nsplightning.evaluation import backtest
from nsplightning.reporting.budget import distinct, held_warnings
from nsplightning.reporting.forecasts import plot_backtest
from nsplightning.reporting.style import save_figure, shorten
from nsplightning.reporting.words import counted, duration, moments, thinning_sentence

MOST_SHOWN = 20


def main(argv: list[str]) -> None:
    parser = events_parser("backtest", __doc__, samples=256)
    parser.add_argument("--horizon", required=True, help="count events over this length of time, such as 1d")
    parser.add_argument("--step", help="from one origin to the next; default: the horizon")
    parser.add_argument("--origins", type=int, default=60, metavar="N", help="the latest N; default: 60")
    parser.add_argument(
        "--cycle", help="how long ago 'a cycle ago' is; default: the model's or the calendar's"
    )
    add_forecast_options(parser, "a row for each origin", "the forecasts and the counts")
    arguments = parser.parse_args(argv)
    require_count("--origins", arguments.origins)
    trained = load_to_forecast(arguments)
    log, model = read_for(trained, arguments)
    clock, unit = log.clock, model.time_unit
    horizon = length_of("--horizon", arguments.horizon, clock)
    step = length_of("--step", arguments.step, clock) if arguments.step else horizon
    cycle = backtest.usual_cycle(model, horizon)
    if arguments.cycle:
        cycle = length_of("--cycle", arguments.cycle, clock)
    if cycle and cycle < horizon:
        raise InputError(
            "--cycle is shorter than --horizon, so it would look past the origin. Pass a longer one."
        )
    learned = trained.learned_from(log)
    held_out = learned["held_out_from"] if learned else {}
    sequences = sorted(log.sequences, key=lambda sequence: sequence.name in held_out)
    tally = tally_of(log.record)
    chosen = backtest.latest_origins(
        sequences, horizon, step, clock.midnight_before, arguments.origins, tally.gaps
    )
    if not chosen:
        raise InputError(
            f"{log.source} has no origin with a whole horizon on either side and in no gap: its longest "
            f"sequence lasts {duration(max(s.duration for s in log.sequences), unit)}. Pass a shorter "
            "--horizon or --step."
        )

    how = backtest.Rolling(
        horizon,
        cycle,
        arguments.level,
        arguments.num_samples,
        seed=arguments.seed,
        tally=tally,
        method=arguments.method,
    )
    with held_warnings() as raised:
        table = backtest.roll_all(model, chosen, how, learned)
    print(_describe(table, how, clock, unit), *notes_on(model, tally), sep="\n")
    if log.kept_share < 1:
        print(thinning_sentence(log.kept_share))
    for warning in [*distinct(raised), *backtest.warnings_of(table, how.level)]:
        print(f"Warning: {warning}")
    if arguments.output:
        write_csv(in_clock(table, clock, "from", "to"), arguments.output)
    if arguments.plot:
        save_figure(plot_backtest(table, how.level, axis_of(clock), unit), Path(arguments.plot))


def _describe(table: pd.DataFrame, how: backtest.Rolling, clock: Clock, unit: str | None) -> str:
    shown = table.tail(MOST_SHOWN)
    columns = {
        **({"Sequence": shown["sequence"].map(shorten)} if table["sequence"].nunique() > 1 else {}),
        "From": moments(shown["from"], axis_of(clock)),
        "Actual": shown["actual"],
        "Forecast": shown["count_mean"].map("{:.1f}".format),
        f"{how.level:.0%} interval": shown[["count_low", "count_high"]].astype(str).agg(" to ".join, axis=1),
        "Held": shown["covered"].map({True: "yes", False: "NO"}),
        "Last period": shown["last_period"].astype("string").fillna("-"),
        "A cycle ago": shown["cycle_ago"].astype("string").fillna("-"),
        "Smoothing": shown["smoothing_mean"]
        .map("{:.1f}".format, na_action="ignore")
        .astype("string")
        .fillna("-"),
        "Trained on": shown["trained_on"],
    }
    summaries = backtest.summarise(table)
    title = f"Forecasts of {duration(how.horizon, unit)} from {counted(len(table), 'origin')}"
    if len(table) > MOST_SHOWN:
        title += f", of which the last {MOST_SHOWN} are listed. --output writes them all"
    lines = [
        f"{title}.",
        tabulate(columns, "keys", disable_numparse=True),
        "",
        tabulate(score_rows(summaries, how.level), "keys", disable_numparse=True),
        "",
        "CRPS, the continuous ranked probability score, is an error in events: lower is better.",
        cycle_sentence(how.cycle, summaries, unit),
    ]
    if outcome := standing(summaries.get("no") or next(iter(summaries.values()))):
        lines.append(outcome)
    if table["trained_on"].eq("yes").all():
        lines.append("The model was trained on all these origins, which flatters it. Pass later events too.")
    if table["trained_on"].eq("unknown").any():
        lines.append(
            "Nothing records whether the model was trained on these events. If so, that flatters it."
        )
    return "\n".join(lines)
