"""The two places that lean on numba's insides, so that an upgrade which breaks them says so here."""

import gc
from typing import NamedTuple

import numba
import numpy as np
import pytest

from nsplightning.numerics.jit import in_time_alone, inline, inner
from nsplightning.numerics.linking import EntryPipeline
from nsplightning.numerics.references import by_reference


class Range(NamedTuple):
    first: int
    last: int


@by_reference
class Store(NamedTuple):
    values: np.ndarray
    used: Range
    plane: float | None


@by_reference
class Outer(NamedTuple):
    store: Store
    is_open: bool


@in_time_alone(lambda store: 1.0)
def area(store):
    return store.plane


@inline
def scale(store, i, factor=2.0):
    store.values[i] *= factor * area(store)


@inner
def scale_used(outer, factor):
    if not outer.is_open:
        raise LookupError
    for i in range(outer.store.used.first, outer.store.used.last):
        scale(outer.store, i, factor=factor)
    scale(outer.store, 0)


def test_calls_pass_references_keywords_and_errors():
    entry = numba.njit(_nrt=False)(lambda outer: scale_used(outer, 3.0))
    for plane, last, expected in ((None, 3, [2, 3, 3]), (None, 2, [2, 3, 1]), (10.0, 2, [20, 30, 1])):
        store = Store(np.ones(3), Range(1, last), plane)
        entry(Outer(store, True))
        assert store.values.tolist() == expected
    with pytest.raises(LookupError):
        entry(Outer(store, False))
    assert len(entry.signatures) == 2


@pytest.mark.parametrize("was_on", [True, False])
def test_compiling_leaves_the_collector_as_it_was_even_if_it_fails(was_on):
    entry = numba.njit(pipeline_class=EntryPipeline)(lambda x: x + 1)
    (gc.enable if was_on else gc.disable)()
    try:
        assert entry(1) == 2
        with pytest.raises(numba.TypingError):
            entry("a")
        assert gc.isenabled() == was_on
    finally:
        gc.enable()
