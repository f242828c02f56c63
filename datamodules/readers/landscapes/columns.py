"""Which of a layer's columns or bands holds the population, and which can be covariates."""

import re
import warnings

from nsplightning.datamodules.readers.covariates import fault_of
from nsplightning.datamodules.readers.landscapes.filling import MOST_CLASSES
from nsplightning.datamodules.readers.landscapes.layers import Layer, Shapes
from nsplightning.datamodules.readers.options import NO_COLUMN
from nsplightning.datamodules.readers.table import matching_columns
from nsplightning.datamodules.readers.times.headers import words_of
from nsplightning.errors import InputError

PEOPLE = r"pop(?:ulation)?|people|persons|residents|inhabitants|einwohner|ewz|habitants|poblaci[oó]n"
# From the surest to the vaguest.
POPULATION_HEADERS = (
    rf"(?:total ?|tot ?)?(?:{PEOPLE})(?: ?total| ?tot| ?est| ?count)?(?: ?\d+)?",
    rf"(?:(?:{PEOPLE}) ?)?(?:density|dens)(?: ?\d+)?",
    rf".*\b(?:{PEOPLE}|at risk|exposure|offset).*",
    r"counts?|n|total|households|weights?",
)
# What map programs add to every feature.
BOOKKEEPING = (
    r"(?:.* )?(?:id|fid|gid|objectid|geoid|fips|code|key|index|epsg|srid)(?: ?\d+)?|unnamed.*|"
    r"(?:shape|st) (?:area|leng|length).*|a(?:land|water)(?: ?\d+)?|area|perimeter"
)


def population_column(layer: Layer, given: str | None) -> str | None:
    """None for points that each stand for one person."""
    are_points = isinstance(layer, Shapes) and layer.are_points
    if given == NO_COLUMN and are_points:
        return None
    numeric = [c for c in layer.columns if not isinstance(layer, Shapes) or layer.table[c].dtype != object]
    if given is not None:
        if found := matching_columns(numeric, [given]):
            return numeric[found[0]]
        raise InputError(
            f"{layer.name} has no column of numbers {given!r}; those it has are {numeric[:30]}. Pass one of "
            "them as --data.offset_column."
        )
    if isinstance(layer, Shapes):
        numeric = [column for column in numeric if not _is_named(column, BOOKKEEPING)]
    for pattern in POPULATION_HEADERS:
        if named := [column for column in numeric if _is_named(column, pattern)]:
            break
    if len(named) == 1:
        return named[0]
    if not numeric:
        if are_points:
            return None
        raise InputError(
            f"{layer.name} has no column of counts; its columns are {layer.columns[:30]}. Add one named "
            "population, or pass its header as --data.offset_column."
        )
    # A lone number beside scattered points may as well be each person's age.
    if len(numeric) == 1 and not (isinstance(layer, Shapes) and are_points and layer.as_cells() is None):
        return numeric[0]
    raise InputError(
        f"{layer.name} does not show which of {(named or numeric)[:30]} is the population. Pass it as "
        f"--data.offset_column{', or none if each row is one person' if are_points else ''}."
    )


def covariate_columns(layer: Layer) -> list[str]:
    if not isinstance(layer, Shapes):
        return layer.columns
    faults = {column: fault for column in layer.columns if (fault := _fault(layer, column))}
    reasons = "; ".join(f"{column!r} {fault}" for column, fault in faults.items())
    if len(faults) == len(layer.columns):
        raise InputError(
            f"{layer.name} has no column that can serve: {reasons or 'it has only places'}. Add one of "
            "numbers or a few categories for each covariate."
        )
    if faults:
        warnings.warn(f"{layer.name}: left out as covariates: {reasons}.", stacklevel=2)
    return [column for column in layer.columns if column not in faults]


def _fault(layer: Shapes, column: str) -> str:
    values = layer.table[column].dropna()
    if values.dtype == object and values.nunique() > MOST_CLASSES:
        return f"has {values.nunique():,} different texts, too many to be categories"
    if _is_named(column, BOOKKEEPING) and values.is_unique:
        return "only describes the file's rows"
    return fault_of(values)


def _is_named(header: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, " ".join(words_of(header))))
