"""What `nsp forecast` writes in space: a map of expected counts, and the simulated catalogs."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from tabulate import tabulate

from nsplightning.cli.options import read_options, require_new, with_file_places
from nsplightning.datamodules.readers import EventLog, write_csv
from nsplightning.datamodules.readers.clock import axis_of, in_clock
from nsplightning.datamodules.trained import TrainedModel
from nsplightning.errors import InputError
from nsplightning.evaluation.maps import compare_maps
from nsplightning.events import EventSequence, Region
from nsplightning.events.projection import near
from nsplightning.files import atomic_write
from nsplightning.numerics.arrays import Floats
from nsplightning.prediction.forecast import Forecast
from nsplightning.prediction.grid import Grid
from nsplightning.reporting.words import counted, moments

NOMINAL_DEPTH_KM = 10.0  # The model has no depths, and pyCSEP's usual filter drops an event with none.
CSEP_COLUMNS = ["lon", "lat", "mag", "time_string", "depth", "catalog_id", "event_id"]
DIGITS, CATALOGS_AT_ONCE = 6, 100


class Files(NamedTuple):
    picture: Path
    cells: Path
    catalogs: Path

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> "Files":
        """They lie beside --output, and are named after it."""
        output = Path(arguments.output or "forecast.csv")
        endings = ("map.png", "map.csv", "catalogs.csv")
        files = cls._make(output.parent / f"{output.stem}_{ending}" for ending in endings)
        for path in files:
            require_new(path, arguments.events, arguments.model, arguments.plot)
        return files


def what_happened(
    trained: TrainedModel, log: EventLog, horizon: float, arguments: argparse.Namespace
) -> Floats:
    """The places of the first sequence's events within the horizon, in the model's x and y."""
    past = log.sequences[0]
    whole, _ = trained.read(arguments.events, **read_options(arguments) | {"end": None})
    later = next(sequence for sequence in whole.sequences if sequence.name == past.name)
    if later.end < past.end + horizon:
        raise InputError(
            f"--compare needs the events up to {log.clock.label(past.end + horizon)}, and {log.source} "
            f"ends at {log.clock.label(later.end)}. Pass an earlier --at, or a shorter --horizon."
        )
    assert later.locations is not None and past.region is not None
    places = later.locations[len(past) : later.times.searchsorted(past.end + horizon, side="right")]
    places = log.projection.to_model(whole.projection.to_file(places))
    return places[past.region.contains(places)]


def is_held_out(trained: TrainedModel, log: EventLog) -> bool:
    """Whether training is known to have seen nothing after the first sequence's end."""
    learned, past = trained.learned_from(log), log.sequences[0]
    return learned is not None and past.end >= learned["held_out_from"].get(past.name, learned["end"])


def write_files(
    forecast: Forecast,
    grid: Grid,
    log: EventLog,
    later: Floats | None,
    files: Files,
    arguments: argparse.Namespace,
) -> str:
    """For the first sequence. Return what to tell the user."""
    from nsplightning.reporting.atlas import Atlas  # matplotlib is slow to load
    from nsplightning.reporting.maps import plot_forecast_map
    from nsplightning.reporting.style import save_figure

    past, projection, lines = log.sequences[0], log.projection, []
    expected = partial(forecast.expected_counts, cell=arguments.cell, projection=projection)
    cells = expected()
    maps = {"Forecast": grid.spread_out(cells["expected"].to_numpy())}
    if len(forecast.types) > 1:
        cells = cells.assign(**{f"expected_{kind}": expected(kind)["expected"] for kind in forecast.types})
    write_csv(_in_degrees(cells) if projection.is_geographic else cells, files.cells)
    if later is None:
        recent = past.window(max(past.start, past.end - forecast.horizon), past.end)
        dots, name = recent.locations, f"since {moments([recent.start], axis_of(log.clock))[0]}"
    else:
        maps, scores = compare_maps(maps["Forecast"] * log.kept_share, grid, past, forecast.horizon, later)
        dots, name, lines = later, "that followed", [_comparison(scores, len(later))]
    assert dots is not None
    start, end = moments([past.end, past.end + forecast.horizon], axis_of(log.clock))
    title = f"From {start} to {end} {log.clock.timezone or ''}".strip()
    save_figure(plot_forecast_map(maps, Atlas(grid, projection), dots, name, title), files.picture)
    notes = _write_catalogs(forecast, log, files.catalogs, arguments.seed)
    whose = f", for the first sequence, {past.name!r}" * (len(log.sequences) > 1)
    lines += [
        f"Wrote a map of {counted(len(cells), 'cell')} to {files.cells} and {files.picture}{whose}.",
        f"Wrote {counted(len(forecast.counts()), 'simulated catalog')} to {files.catalogs}{notes}",
    ]
    if log.kept_share < 1:
        lines.append("The catalogs, and any comparison, are of the kept events alone.")
    return "\n".join(lines)


def _comparison(scores: pd.DataFrame, actual: int) -> str:
    columns = {
        "": scores.index,
        "Expected": scores["expected"].map("{:.1f}".format),
        "Gain in space": scores["gain"].map("{:+.2f}".format) if actual else ["-"] * len(scores),
    }
    return (
        f"What happened: {counted(actual, 'event')}\n{tabulate(columns, 'keys', disable_numparse=True)}\n"
        "The gain is in nats an event, over a uniform map: higher is better.\n"
        "The naive forecast repeats the last period's count, where all earlier events were.\n"
    )


def _in_degrees(cells: pd.DataFrame) -> pd.DataFrame:
    turns = 360 * np.round((cells["x0"] + cells["x1"]) / 720)
    cells = cells.assign(x0=(cells["x0"] - turns).round(10), x1=(cells["x1"] - turns).round(10))
    return cells.rename(columns={"x0": "lon_min", "x1": "lon_max", "y0": "lat_min", "y1": "lat_max"})


def _write_catalogs(forecast: Forecast, log: EventLog, path: Path, seed: int) -> str:
    """Return the end of a sentence on their layout."""
    events, size = forecast.catalogs(), len(forecast.counts())
    lacks = ["dates"] * (not log.clock.is_calendar) + ["degrees"] * (not log.projection.is_geographic)
    if lacks:
        table = with_file_places(events, log.projection).rename(columns={"catalog": "catalog_id"})
        table = _with_empty(
            table if events["magnitude"].notna().any() else table.drop(columns="magnitude"), range(size)
        )
        write_csv(in_clock(table, log.clock, "time"), path)
        return f". They are not in pyCSEP's layout, which needs {' and '.join(lacks)}: the events have none."
    note = _fill_magnitudes(events, log.sequences[0], seed)
    with atomic_write(path) as file:
        for number, table in enumerate(_for_csep(events, size, log)):
            file.write(table.to_csv(index=False, header=not number, lineterminator="\n").encode())
    return f", in pyCSEP's layout, all at a nominal depth of {NOMINAL_DEPTH_KM:g} km.{note}"


def _with_empty(table: pd.DataFrame, catalogs: range) -> pd.DataFrame:
    """An empty catalog has a row with its number alone, or a reader could not count those at the end."""
    return pd.DataFrame({"catalog_id": catalogs}).merge(table, "left", "catalog_id")


def _fill_magnitudes(events: pd.DataFrame, past: EventSequence, seed: int) -> str:
    """A type with no law of magnitudes does not use them, so they can be drawn afterwards."""
    rng, unknown, notes = np.random.default_rng(abs(seed)), events["magnitude"].isna(), set()
    seen = np.full(len(past), np.nan) if past.magnitudes is None else past.magnitudes
    for kind in events["type"][unknown].unique():
        rows, known = unknown & (events["type"] == kind), seen[(past.types == kind) & np.isfinite(seen)]
        events.loc[rows, "magnitude"] = rng.choice(known, rows.sum()) if len(known) else 0.0
        notes.add(
            " Where the model has no magnitudes, they are drawn from those of the file."
            if len(known)
            else " Events with no magnitude have a mag of 0, since pyCSEP needs one."
        )
    return "".join(sorted(notes))


def _for_csep(events: pd.DataFrame, size: int, log: EventLog) -> Iterator[pd.DataFrame]:
    for first in range(0, size, CATALOGS_AT_ONCE):
        catalogs = range(first, min(first + CATALOGS_AT_ONCE, size))
        own = events.iloc[slice(*events["catalog"].searchsorted([first, catalogs.stop]))]
        places = _inside(log.projection.to_file(own[["x", "y"]]), log).round(DIGITS)
        dates = log.clock.to_datetimes(own["time"])
        table = pd.DataFrame(places, columns=["lon", "lat"]).assign(
            mag=own["magnitude"].to_numpy(),
            time_string=np.datetime_as_string(
                (dates.tz_convert(None) if dates.tz else dates).to_numpy(), "us"
            ),
            depth=NOMINAL_DEPTH_KM,
            catalog_id=own["catalog"].to_numpy(),
            event_id=own.index.astype(str),
        )
        table["mag"] = np.ceil(table["mag"] * 1e4 - 1e-6) / 1e4  # Rounding must not cross the threshold.
        yield _with_empty(table, catalogs).reindex(columns=CSEP_COLUMNS)


def _inside(degrees: Floats, log: EventLog) -> Floats:
    """The model's region is a hair wider than the file's, and pyCSEP refuses an event outside its grid."""
    inner = Region.from_json(log.record["places"]["region"]).shape.buffer(-2 * 10.0**-DIGITS)
    degrees[:, 0] = near(degrees[:, 0], inner.centroid.x)
    outside = ~shapely.intersects_xy(inner, *degrees.T)
    degrees[outside] = shapely.get_coordinates(
        shapely.shortest_line(inner, shapely.points(degrees[outside]))
    )[::2]
    degrees[:, 0] = near(degrees[:, 0], 0.0)
    return degrees
