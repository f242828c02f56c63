"""What `nsp explain` does with a model in space: tables with places, GeoJSON and maps."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from nsplightning.datamodules.readers import EventLog, write_csv
from nsplightning.datamodules.readers.clock import axis_of
from nsplightning.datamodules.readers.geojson import as_in_file, write_geojson
from nsplightning.evaluation.explanation import cause_chances, ranked, table_of
from nsplightning.evaluation.space_explanation import explain_in_space
from nsplightning.events import EventSequence
from nsplightning.inference.mcmc.posterior import Posterior
from nsplightning.model import DNSP
from nsplightning.numerics.progress import progress_bar
from nsplightning.reporting.atlas import Atlas
from nsplightning.reporting.findings import clusters_text, counts_text
from nsplightning.reporting.maps import plot_map
from nsplightning.reporting.space_findings import largest_in_space, shares_in_space
from nsplightning.reporting.style import save_figure
from nsplightning.reporting.timeline import plot_timeline

FILES_IN_SPACE = ("events.geojson", "clusters.geojson", "map.png")


def explain_places(
    model: DNSP,
    log: EventLog,
    drawn: EventSequence,
    sample: Callable[[EventSequence, EventSequence], Posterior],
    seed: int,
    folder: Path,
) -> None:
    """`sample` gives the posterior of a piece, from the whole sequence and that piece."""
    sequences, projection = [sequence for sequence in log.sequences if len(sequence)], log.projection
    atlas, clock = Atlas(drawn, projection, projection.unit), log.clock if drawn.timed else None
    found = ranked(
        [
            explain_in_space(whole, partial(sample, whole), seed, atlas.grid if whole is drawn else None)
            for whole in progress_bar("Explaining" if len(sequences) > 1 else None, over=sequences)
        ]
    )
    shown, to_axis = found[sequences.index(drawn)], axis_of(clock) if clock else None
    events, clusters = table_of(found, "events"), table_of(found, "clusters")
    recorded = events.assign(time=log.rows.get("recorded_time"), file=log.rows["file"], row=log.rows["row"])
    tables: dict[str, pd.DataFrame] = {
        "assignments.csv": as_in_file(recorded, projection, clock),
        "clusters.csv": as_in_file(clusters, projection, clock),
        "hidden_events.csv": as_in_file(table_of(found, "hidden"), projection, clock),
    }
    for name, table in tables.items():
        write_csv(table, folder / name)
    write_geojson(tables["assignments.csv"], folder / "events.geojson")
    write_geojson(tables["clusters.csv"], folder / "clusters.geojson")
    save_figure(plot_map(model, shown, atlas, named=len(sequences) > 1), folder / "map.png")
    if to_axis:
        figure = plot_timeline([drawn], shown.events, shown.clusters, to_axis, model.time_unit)
        save_figure(figure, folder / "clusters.png")
    print(counts_text(events, clusters))
    print(shares_in_space(cause_chances(events).mean().to_dict(), timed=drawn.timed))
    print(clusters_text(largest_in_space(clusters, events, atlas, to_axis, model.time_unit)))
    print(f"Wrote {', '.join([*tables, *FILES_IN_SPACE, *['clusters.png'] * drawn.timed])} in {folder}")
