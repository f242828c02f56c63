"""Tables of places as the file has them, and as GeoJSON."""

import json
from pathlib import Path

import pandas as pd

from nsplightning.datamodules.readers.clock import Clock, in_clock
from nsplightning.evaluation.explanation import CLUSTER_TIMES
from nsplightning.events.projection import Projection
from nsplightning.files import write_text

FORMAT_VERSION = 1
DEGREES = ["longitude", "latitude"]
DIGITS = 7  # of a degree, which is about a centimetre


def as_in_file(table: pd.DataFrame, projection: Projection, clock: Clock | None) -> pd.DataFrame:
    """With longitude and latitude in place of x and y, if the file has those. With no clock, times go."""
    times = [name for name in CLUSTER_TIMES if name in table]
    table = table.drop(columns=times) if clock is None else in_clock(table, clock, *times)
    if not projection.is_geographic:
        return table
    x, y = projection.to_file(table[["x", "y"]]).round(DIGITS).T
    return table.assign(x=x, y=y).rename(columns=dict(zip("xy", DEGREES, strict=True)))


def write_geojson(table: pd.DataFrame, path: str | Path) -> None:
    """A point for each row of a table from `as_in_file`. Its other columns are the properties."""
    axes = DEGREES if DEGREES[0] in table else ["x", "y"]
    others = table.drop(columns=axes).astype(object)
    rows = others.where(others.notna(), None).to_dict("records")
    features = (
        json.dumps(
            {"type": "Feature", "geometry": {"type": "Point", "coordinates": place}, "properties": row},
            ensure_ascii=False,
        )
        for place, row in zip(table[axes].to_numpy().tolist(), rows, strict=True)
    )
    opening = f'{{"type": "FeatureCollection", "format_version": {FORMAT_VERSION}, "features": [\n'
    write_text(path, opening + ",\n".join(features) + "\n]}\n")
