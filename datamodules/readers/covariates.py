"""A table of what may move a log's rate, such as the weather, as a series for each column."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.side_tables import read_side_table
from nsplightning.datamodules.readers.table import category_key
from nsplightning.errors import InputError
from nsplightning.events.conditions import Series
from nsplightning.model import DNSP, Covariate

MOST_CATEGORIES = 50  # Each has an effect of its own to learn. A column with more is text.
FEWEST_ROWS_TO_JUDGE = 12  # In a shorter table, values that never repeat or that count up may be meant.
MOST_COLUMNS = 40  # The search fits the routine once for each.


def read_covariates(
    options: ReadOptions, clock: Clock, start: float, end: float, model: DNSP | None = None
) -> tuple[list[Series], dict[str, Any]]:
    """The option `covariates` for a log of that span, and the facts for its record.

    Args:
        model: A trained one, for which the table gives further values of the covariates that it has.
    """
    source = options.covariates
    name = source if isinstance(source, str) else "The table of covariates"
    times, table = read_side_table(source, clock, options)
    if table.columns.empty:
        raise InputError(f"{name} has only times. Add a column for each covariate, such as temperature.")
    table = with_one_spelling(table)
    times, table = _one_row_each(name, times, table)
    if model is None:
        table, left_out = _usable(name, table)
    else:
        table, left_out = _learned(name, table, model.covariates), {}
    times = np.append(times, times[-1] + _spacing(times, clock, model))
    if model is None and (times[-1] <= start or times[0] >= end):
        raise InputError(
            f"{name} runs from {clock.label(times[0])} to {clock.label(times[-1])}, and the events from "
            f"{clock.label(start)} to {clock.label(end)}. Pass covariates of the events' own time."
        )
    series = [
        Series(str(column), times.tolist(), values.astype(object).where(values.notna(), None).tolist())
        for column, values in table.items()
    ]
    facts = {"name": name, "columns": list(table), "left_out": left_out, "span": times[[0, -1]].tolist()}
    return series, facts


def with_one_spelling(table: pd.DataFrame) -> pd.DataFrame:
    """Each category as it is most often written."""
    for column in table.columns[table.dtypes == "object"]:
        table[column] = _respelled(table[column], table[column].sort_values().value_counts().index)
    return table


def _respelled(values: pd.Series, spellings: Iterable[str]) -> pd.Series:
    """Categories that differ only in case or a closing period take the first of the spellings that fits."""
    usual = {category_key(text): text for text in reversed(list(spellings))}
    return values.map(lambda text: usual.get(category_key(text), text), na_action="ignore").astype(object)


def _one_row_each(
    name: str, times: NDArray[np.float64], table: pd.DataFrame
) -> tuple[NDArray[np.float64], pd.DataFrame]:
    """Rows of one time, as from several stations, become their mean or their most common category."""
    distinct = np.unique(times)
    if len(distinct) == len(times):
        return times, table
    rows, merged = table.groupby(times), {}
    for column, values in table.items():
        if values.dtype == object:
            tally = rows[column].value_counts().sort_index().sort_values(ascending=False, kind="stable")
            commonest = tally.index.to_frame().groupby(level=0).first()[column]
            merged[column] = commonest.reindex(distinct).astype(object)
        else:
            merged[column] = rows[column].mean()
    if differing := int((rows.nunique() > 1).any(axis=1).sum()):
        warnings.warn(
            f"{name}: {differing:,} of its times have rows that differ. Each gets their mean, or their most "
            "common category. To keep them apart, give each a column of its own.",
            stacklevel=2,
        )
    return distinct, pd.DataFrame(merged)


def _usable(name: str, table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """The columns that can serve, and why each of the others cannot."""
    faults = {str(column): fault for column, values in table.items() if (fault := fault_of(values.dropna()))}
    reasons = "; ".join(f"{column!r} {fault}" for column, fault in faults.items())
    if len(faults) == table.shape[1]:
        raise InputError(f"{name} has no column that can serve: {reasons}. Pass numbers or a few categories.")
    if table.shape[1] - len(faults) > MOST_COLUMNS:
        raise InputError(f"{name} has more than {MOST_COLUMNS} covariates. Keep those that may matter.")
    if faults:
        warnings.warn(f"{name}: left out as covariates: {reasons}.", stacklevel=2)
    return table.drop(columns=list(faults)), faults


def fault_of(values: pd.Series) -> str:
    """Why a column's known values cannot be a covariate, or "" if they can."""
    distinct, is_long = values.nunique(), len(values) >= FEWEST_ROWS_TO_JUDGE
    if distinct < 2:
        return "never changes" if distinct else "is empty"
    if values.dtype == object:
        is_text = distinct > MOST_CATEGORIES or (is_long and distinct > len(values) / 2)
        return f"has {distinct:,} different texts, too many to be categories" if is_text else ""
    steps = np.diff(values.to_numpy())
    counts_rows = (values % 1 == 0).all() and ((steps == 1).all() or (steps == -1).all())
    is_id = str(values.name).lower().split("_")[-1] == "id" and distinct == len(values)
    return "only numbers the rows" if is_long and (counts_rows or is_id) else ""


def _learned(name: str, table: pd.DataFrame, covariates: Sequence[Covariate]) -> pd.DataFrame:
    """The columns of which a model knows the effect, named and typed as it has them."""
    headers, columns = {str(column).lower(): column for column in table}, {}
    for covariate in covariates:
        header = covariate.name if covariate.name in table else headers.get(covariate.name.lower())
        if header is not None:
            columns[covariate.name] = _as_learned(name, table[header], covariate)
    if not covariates:
        warnings.warn(f"{name} is not used, since the model has no covariates.", stacklevel=2)
    elif not columns:
        wanted = ", ".join(repr(covariate.name) for covariate in covariates)
        raise InputError(f"{name} has none of the model's covariates. Name its columns {wanted}.")
    return pd.DataFrame(columns)


def _as_learned(name: str, values: pd.Series, covariate: Covariate) -> pd.Series:
    if not isinstance(covariate.effect, dict):
        if len(texts := values[values.notna() & pd.to_numeric(values, errors="coerce").isna()]):
            raise InputError(
                f"{name}: {texts.iloc[0]!r} in column {covariate.name!r} is not a number, and the model "
                "learned from numbers. Fix or empty it."
            )
        return values.astype(float)
    if values.dtype != object:
        values = values.map("{:.15g}".format, na_action="ignore")
    values = _respelled(values, covariate.effect)
    if unknown := sorted(set(values.dropna()) - {*covariate.effect, *covariate.values}):
        warnings.warn(
            f"{name}: the model has not seen {unknown[0]!r} in column {covariate.name!r}, and takes it for "
            f"an average value. It knows {', '.join(map(repr, covariate.effect))}.",
            stacklevel=2,
        )
    return values


def _spacing(times: NDArray[np.float64], clock: Clock, model: DNSP | None) -> float:
    """The usual time between two rows, for which the last one holds."""
    if len(times) > 1:
        return float(np.median(np.diff(times)))
    if model is None or not model.covariates:
        return 0.0
    own, theirs = clock.unit_seconds, Clock(time_unit=model.time_unit).unit_seconds
    return float(np.median(np.diff(model.covariates[0].times))) * (theirs / own if own and theirs else 1.0)
