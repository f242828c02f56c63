"""The type that `controls` names: a sample of the population, whose rows are no events."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.places.locating import Located, Precedent, locate
from nsplightning.datamodules.readers.table import Table
from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from nsplightning.events.region import Floats
from nsplightning.events.sequence import COLUMNS

NO_SEQUENCE = -1  # as the `order` of a control


def locate_with_controls(
    source: str, events: pd.DataFrame, tables: list[Table], options: ReadOptions, precedent: Precedent
) -> tuple[Located, Floats | None]:
    """The events as `locate` gives them, and the controls' x and y. An assumed region holds both."""
    if not isinstance(options.controls, str):
        return locate(source, events, tables, options, precedent), None
    controls = [
        table.controls.assign(table=index, order=NO_SEQUENCE).rename_axis("row").reset_index()
        for index, table in enumerate(tables)
        if table.controls is not None
    ]
    if not controls and precedent.model is None:
        raise unknown_type(source, options.controls, events["type"].unique().tolist())
    located = locate(source, pd.concat([events, *controls], ignore_index=True), tables, options, precedent)
    is_control = located.events["order"] == NO_SEQUENCE
    if is_control.all():
        raise InputError(f"{source} has only controls inside the region. Check --data.region.")
    own = located.events[~is_control].astype(events.dtypes)
    return located._replace(events=own), located.events.loc[is_control, ["x", "y"]].to_numpy()


def without_controls(sequences: list[EventSequence], kind: str) -> tuple[list[EventSequence], Floats]:
    """Sequences or patterns without the events of a type, and the places of those."""
    types = sorted(set().union(*(sequence.types for sequence in sequences)))
    if kind not in types:
        raise unknown_type("The data", kind, types)
    if len(types) == 1 or any(sequence.history is not None for sequence in sequences):
        raise InputError(
            "The sequences have a history, or nothing but controls. Build them of the cases alone, and pass "
            "the controls as a row of x and y for each."
        )
    kept, places = [], []
    for sequence in sequences:
        assert sequence.locations is not None
        is_control, cases = sequence.types == kind, sequence.without_history()
        for column in COLUMNS:
            if getattr(sequence, column) is not None:
                setattr(cases, column, getattr(sequence, column)[~is_control])
        kept.append(cases)
        places.append(sequence.locations[is_control])
    return kept, np.concatenate(places)


def unknown_type(source: str, kind: str, types: Sequence[str]) -> InputError:
    return InputError(
        f"{source} has no rows of the type {kind!r} to take as controls; its types are {sorted(types)[:30]}. "
        "Pass one of them, and if need be their header as --data.type_column. Controls in a file of their "
        "own go in --data.offset."
    )
