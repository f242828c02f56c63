"""Observed events, and data sets of them."""

from nsplightning.events.pattern import PointPattern
from nsplightning.events.raster import Raster
from nsplightning.events.region import Region
from nsplightning.events.sequence import (
    EventSequence,
    as_sequences,
    cut_to_length,
    mean_gap,
    require_sequence,
    volume_of,
)
from nsplightning.events.splits import Splits

__all__ = [
    "EventSequence",
    "PointPattern",
    "Raster",
    "Region",
    "Splits",
    "as_sequences",
    "cut_to_length",
    "mean_gap",
    "require_sequence",
    "volume_of",
]
