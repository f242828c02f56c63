"""Read a log in order, and raise an alarm when an episode begins: far more events than usual, or far fewer.

The exit status is 0 if all is quiet, 3 after a new alarm, and 1 or 2 after an error.
"""

import argparse
import json
import sys
import time
import warnings
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from nsplightning.cli.options import add_read_options, length_of, model_parser, read_options, require_new
from nsplightning.cli.watching import INTERVAL_DAYS, Watch
from nsplightning.datamodules.readers import Clock, Projection, write_csv
from nsplightning.datamodules.readers.clock import recorded_clock
from nsplightning.datamodules.readers.geojson import DEGREES, DIGITS
from nsplightning.datamodules.readers.options import NO_COLUMN
from nsplightning.datamodules.readers.tail import Tail
from nsplightning.datamodules.trained import TrainedModel, precedent_of
from nsplightning.episodes.watcher import COLUMNS
from nsplightning.errors import InputError
from nsplightning.files import remove_partial
from nsplightning.reporting.words import counted, duration

QUIET, ALARM = 0, 3
POLL_SECONDS = 1.0


def _parser() -> argparse.ArgumentParser:
    parser = model_parser("watch", __doc__)
    parser.usage = "nsp watch MODEL EVENTS [options]"
    parser.add_argument("events", help="a file of events or counts")
    parser.add_argument(
        "--false_alarm_every",
        metavar="LENGTH",
        help=f"the mean time between false alarms that you accept; default on dates: {INTERVAL_DAYS}d",
    )
    parser.add_argument("--output", help="write a row for each alarm to this CSV; with --state, add to it")
    parser.add_argument("--state", help="go on from this file if it exists, and keep it up to date")
    parser.add_argument("--follow", action="store_true", help="wait for further rows, until interrupted")
    parser.add_argument(
        "--at", help="the file is complete up to this time, so a silence counts: a time, now, or now-5min"
    )
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object; with --follow, one a line"
    )
    add_read_options(parser, " The run's own are the defaults.")
    return parser


def main(argv: list[str]) -> int:
    arguments = _parser().parse_args(argv)
    trained, state = TrainedModel.load(arguments.model), arguments.state and Path(arguments.state)
    if not trained.model.timed:
        raise InputError(
            "The model is of a pattern, which has no times. Train with --config custom_spacetime."
        )
    if arguments.output:
        require_new(arguments.output, arguments.events, arguments.model, state)
    if state:
        require_new(state, arguments.events, arguments.model, option="--state")
    options, count_column = trained.read_options(**read_options(arguments)), trained.count_column
    if "files" in trained.data and not (count_column or options.count_column):
        options = replace(options, count_column=NO_COLUMN)  # A few rows might pass for counts.
    if trained.model.spatial and (options.region is not None or not options.reads_places):
        raise InputError("A watch reads places as the model did. Leave out --data.read and --data.region.")
    precedent = precedent_of(trained.model, trained.projection)
    precedent = precedent._replace(count_column=count_column, model=trained.model)
    tail = Tail(Path(arguments.events), options, precedent, is_finished=not (state or arguments.follow))
    if not tail.path.exists():
        raise InputError(f"{tail.path} does not exist. Pass the path of a file of events.")
    if (interval := arguments.false_alarm_every) is not None:
        clock = recorded_clock(trained.data) if trained.data else Clock(time_unit=trained.model.time_unit)
        length_of("--false_alarm_every", interval, clock)
    watch = Watch(trained, options, interval, arguments.seed)
    with ExitStack() as held:
        if state:
            held.enter_context(_locked(state))
            remove_partial(state)
            if state.exists():
                watch.load(state)
        report = Report(watch, arguments)
        report.add(watch.unreported)
        if arguments.follow:
            watch.unreported = []
        _read_on(watch, tail, report, arguments)
        if arguments.follow:
            _follow(watch, tail, report, arguments)
        report.finish()
        if state and watch.unreported:
            watch.unreported = []
            watch.save(state)
    return ALARM if report.alarms else QUIET


def _locked(state: Path) -> Any:
    state.parent.mkdir(parents=True, exist_ok=True)
    try:
        return FileLock(state.with_name(f".{state.name}.lock"), blocking=False).acquire()
    except Timeout:
        raise InputError(f"Another watch is using {state}. Wait for it, or pass another --state.") from None


def _time_asked(text: str | None, clock: Clock) -> float | None:
    if text is None or not text.startswith("now"):
        return None if text is None else clock.parse_time(text)
    if not clock.is_calendar or text[3:4] not in ("", "-"):
        raise InputError(f"--at is {text!r}. Pass a time; or for a file with dates, now or now-5min.")
    is_local = clock.spelling == "timestamp" and clock.timezone is None
    now = clock.parse_time(datetime.now().isoformat()) if is_local else time.time() / clock.date_seconds
    return now - (clock.parse_duration(text[4:]) if text[3:] else 0.0)


def _read_on(watch: Watch, tail: Tail, report: "Report", arguments: argparse.Namespace) -> None:
    """Alarms are written before the state that follows them, so a kill between the two loses none."""

    def judge(at: float | None, *, is_complete: bool) -> None:
        before = watch.watcher and watch.watcher.cell
        alarms = watch.judge(at, is_complete=is_complete)
        report.add(alarms)
        if not arguments.follow:
            watch.unreported += alarms
        has_changed = alarms or not is_complete or before != (watch.watcher and watch.watcher.cell)
        if arguments.state and has_changed:
            watch.save(Path(arguments.state))

    # The present is taken before reading, so that no row that is written meanwhile is missed.
    at = _time_asked(arguments.at, watch.clock) if watch.watcher else None
    for piece in tail.pieces(watch.position):
        watch.take(piece)
        if watch.watcher and at is None:
            at = _time_asked(arguments.at, watch.clock)
        judge(at, is_complete=False)
        if at is not None and watch.latest[0] > at:
            break
    judge(at, is_complete=at is not None or tail.is_finished)


def _follow(watch: Watch, tail: Tail, report: "Report", arguments: argparse.Namespace) -> None:
    """A file that is absent for a moment is being rotated."""
    seen = None
    try:
        while True:
            time.sleep(POLL_SECONDS)
            try:
                status = tail.path.stat()
                present = status.st_ino, status.st_size, status.st_mtime_ns
                if present != seen or arguments.at:
                    seen = present
                    with warnings.catch_warnings():
                        warnings.filterwarnings("ignore", "The last line")
                        _read_on(watch, tail, report, arguments)
            except FileNotFoundError:
                seen = None
    except KeyboardInterrupt:
        return


class Report:
    """Tells of each alarm: on the console, and in the output file unless a killed call has put it there."""

    def __init__(self, watch: Watch, arguments: argparse.Namespace) -> None:
        self.watch, self.arguments, self.alarms = watch, arguments, list[dict[str, Any]]()
        self.projection, self.axes = watch.trained.projection or Projection(), list[str]()
        if watch.trained.model.spatial:
            self.axes = DEGREES if self.projection.is_geographic else ["x", "y"]
        columns = [*COLUMNS.split(), *self.axes]
        self.written = pd.DataFrame(columns=columns)
        if not (path := arguments.output):
            return
        if arguments.state and Path(path).is_file() and Path(path).stat().st_size:
            try:
                self.written = pd.read_csv(path, dtype=str, keep_default_na=False)
            except ValueError:
                self.written = pd.DataFrame()
            if list(self.written) != columns:
                raise InputError(
                    f"{path} is not a file of alarms, so none is added to it. Pass another --output."
                )
        else:
            write_csv(self.written, path)

    def add(self, alarms: list[dict[str, Any]]) -> None:
        rows, arguments = list(map(self._as_in_file, alarms)), self.arguments
        if rows and arguments.output:
            cells = pd.DataFrame(
                [{key: "" if cell is None else cell for key, cell in row.items()} for row in rows]
            )
            both = pd.concat([self.written.astype(object), cells.astype(object)], ignore_index=True)
            self.written = both[~both[["time", "direction"]].astype(str).duplicated()]
            write_csv(self.written, arguments.output)
        for row in rows:
            if not arguments.json:
                print(self._sentence(row), flush=True)
            elif arguments.follow:
                print(json.dumps(row), flush=True)
        self.alarms += rows

    def _as_in_file(self, alarm: dict[str, Any]) -> dict[str, Any]:
        row = {key: alarm[key] for key in COLUMNS.split()}
        row |= {key: self.watch.clock.to_file(alarm[key]).tolist()[0] for key in ("time", "since")}
        if alarm.get("place"):
            place = self.projection.to_file(alarm["place"])[0].round(DIGITS).tolist()
            return row | dict(zip(self.axes, place, strict=True))
        return row | dict.fromkeys(self.axes)

    def _sentence(self, row: dict[str, Any]) -> str:
        text = (
            f"{row['time']}  {row['direction']:<4}  {counted(row['observed'], 'event')} "
            f"since {row['since']}, where {row['expected']:,.1f} were expected."
        )
        if self.axes and row[self.axes[0]] is not None:
            text += f" They are densest at {', '.join(f'{axis} {row[axis]:.7g}' for axis in self.axes)}."
        if self.watch.trained.model.hidden and row["hidden_probability"] is not None:
            text += f" Chance of an active hidden cause: {row['hidden_probability']:.0%}."
        return text

    def finish(self) -> None:
        watch, watcher = self.watch, self.watch.watcher
        is_ready = bool(watcher and watcher.detector.thresholds)
        until = watcher and watch.clock.to_file(watcher.binning.starts(watcher.cell)).tolist()[0]
        if watcher and not is_ready:
            lacking = (watcher.detector.warm_up - watcher.detector.age) * watcher.binning.step
            wait = duration(lacking, watch.clock.time_unit)
            print(f"Note: No alarm can be raised yet. The routine needs up to {wait} more.", file=sys.stderr)
        if not self.arguments.json:
            alarms = counted(len(self.alarms), "alarm") if self.alarms else "No alarm"
            print(
                f"{alarms} in {counted(watch.taken, 'new row')}"
                + (f", judged up to {until}." if watcher else ".")
                + (f" Outside the region: {counted(watch.outside, 'row')}." if watch.outside else "")
            )
        elif not self.arguments.follow:
            facts = {"status": "alarm" if self.alarms else "quiet", "ready": is_ready, "until": until}
            facts |= {"rows": watch.taken, "late_rows": watch.late}
            if self.axes:
                facts["outside_rows"] = watch.outside
            print(json.dumps(facts | {"alarms": self.alarms}))
        sys.stdout.flush()
