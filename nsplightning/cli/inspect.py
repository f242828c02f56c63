"""Show how a file of events is read, without training."""

import argparse
import sys

import numpy as np
import pandas as pd
from tabulate import tabulate

from nsplightning.cli.options import add_read_options, read_options
from nsplightning.datamodules.readers import EventLog, ReadOptions, read_events
from nsplightning.datamodules.readers.summary import listed, reading_lines
from nsplightning.reporting.words import duration

MOST_SHOWN = 5


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "nsp inspect", "nsp inspect EVENTS [options]", __doc__, allow_abbrev=False
    )
    parser.add_argument("events", help="a file or a folder of events")
    add_read_options(parser)
    arguments = parser.parse_args(argv)
    log = read_events(arguments.events, ReadOptions.from_dict(read_options(arguments)))
    text = "\n".join([*reading_lines(log.record), *_details(log), "", _first_events(log)])
    encoding = sys.stdout.encoding or "utf-8"  # A terminal may know nothing but ASCII.
    print(text.encode(encoding, "backslashreplace").decode(encoding).replace("\\xb2", "^2"))


def _details(log: EventLog) -> list[str]:
    files, sizes = log.record["files"], [len(sequence) for sequence in log.sequences]
    used = {header for file in files for headers in file["columns"].values() for header in headers}
    others = dict.fromkeys(h for file in files for h in file["headers"] if h and h not in used)
    timed = log.sequences[0].timed
    lines = [
        f"Other columns: {', '.join(map(repr, others)) or 'none'}",
        f"{'Sequences' if timed else 'Patterns'}: {len(sizes):,}"
        + (f", of {min(sizes):,} to {max(sizes):,} events" if len(sizes) > 1 else ""),
        *(_time_details(log) if timed else []),
    ]
    if log.projection.is_geographic:
        lines.append(f"Projection: {log.projection.proj}")
    if len(files) > 1:
        lines.append("Files: " + listed(f"{file['name']} ({file['rows']:,} rows)" for file in files))
    return [f"  {line}" for line in lines]


def _time_details(log: EventLog) -> list[str]:
    def length(value: float) -> str:
        return duration(value, log.time_unit)

    windows = {"declared": "as given", "shared": "one for all", "own": "from first to last event"}
    lines = [f"Windows: {windows[log.record['span']]}", f"Ties: {log.record['ties']['tied']:,}"]
    if log.resolution:
        lines.append(f"Resolution: {length(log.resolution)}")
    gaps = log.rows.groupby("sequence")["recorded_time"].diff().dropna()
    if len(gaps):
        until = log.clock.label(log.rows["recorded_time"][gaps.idxmax()])
        lines.append(f"Gaps: median {length(gaps.median())}, longest {length(gaps.max())}, until {until}")
    if (magnitudes := _magnitudes(log)) is not None:
        unknown = magnitudes.isna().sum()
        lines.append(f"Magnitudes: {magnitudes.min():g} to {magnitudes.max():g}, {unknown:,} unknown")
    return lines


def _magnitudes(log: EventLog) -> pd.Series | None:
    marks = [sequence.magnitudes for sequence in log.sequences if sequence.magnitudes is not None]
    return pd.Series(np.concatenate(marks)) if marks else None


def _first_events(log: EventLog) -> str:
    rows = log.rows[:MOST_SHOWN]
    columns = {
        "Row": rows["row"],
        "Time": rows["recorded_time"].map(log.clock.label),
        "Type": rows["type"],
        "Sequence": rows["sequence"],
    }
    if not log.sequences[0].timed:
        del columns["Time"]
    if "east" in rows:
        names = ("Longitude", "Latitude") if log.projection.is_geographic else ("x", "y")
        columns[names[0]], columns[names[1]] = (
            rows[axis].map("{:.10g}".format) for axis in ("east", "north")
        )
    if (magnitudes := _magnitudes(log)) is not None:
        columns["Magnitude"] = magnitudes[:MOST_SHOWN].map("{:g}".format)
    return str(tabulate(columns, "keys", disable_numparse=True))
