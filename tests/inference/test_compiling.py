"""Compiling with the private hooks and without them, and the cache of machine code."""

import gc
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest

from nsplightning.numerics.jit import USES_HOOKS, in_time_alone, inline, inner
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


@pytest.mark.skipif(not USES_HOOKS, reason="Only the hooks pause the collector.")
@pytest.mark.parametrize("was_on", [True, False])
def test_compiling_leaves_the_collector_as_it_was_even_if_it_fails(was_on):
    from nsplightning.numerics.linking import EntryPipeline

    entry = numba.njit(pipeline_class=EntryPipeline)(lambda x: x + 1)
    (gc.enable if was_on else gc.disable)()
    try:
        assert entry(1) == 2
        with pytest.raises(numba.TypingError):
            entry("a")
        assert gc.isenabled() == was_on
    finally:
        gc.enable()


def run_python(code, **environment):
    unset = {"NSP_COMPILER": "", "NUMBA_BOUNDSCHECK": "0"}
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | unset | environment,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_the_plain_path_gives_an_exact_evidence_within_bounds():
    code = """
import sys
import numpy as np
from nsplightning import log_evidence
from tests.cases import CASES, assert_close, events_of, model_of
name = "synthetic_2hidden"
evidence = [log_evidence(model_of(name), events_of(name), 5000, seed) for seed in range(20)]
assert_close(np.exp(np.array(evidence) - CASES[name]["log_evidence"]), 1.0)
print([hook for hook in ("linking", "pointers") if f"nsplightning.numerics.{hook}" in sys.modules])
"""
    assert run_python(code, NSP_COMPILER="plain", NUMBA_BOUNDSCHECK="1") == "[]"


def test_each_compiler_has_its_own_cache_and_an_unknown_numba_gets_no_hooks(tmp_path):
    code = """
import sys
from nsplightning.numerics.tallies import _tally
print(_tally.stats.cache_path, "nsplightning.numerics.linking" in sys.modules)
"""
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    newer = run_python(f"import numba; numba.__version__ = '0.999.0'{code}", **cache)
    plain = run_python(code, NSP_COMPILER="plain", **cache)
    checked = run_python(code, NSP_COMPILER="plain", NUMBA_BOUNDSCHECK="1", **cache)
    assert len({newer, plain, checked}) == 3
    assert all(said.startswith(str(tmp_path)) and said.endswith("False") for said in (newer, plain, checked))


@pytest.mark.parametrize("compiler", ["auto", "plain"])
def test_a_truncated_cache_is_compiled_again(compiler, tmp_path):
    (tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    code = """
from pathlib import Path
from doubling import double
from nsplightning.numerics.jit import compiled
def load():
    entry = compiled(double)
    assert entry(2) == 4
    return entry.stats
folder = Path(load().cache_path)
for pattern, share in (("*.nbc", 0.5), ("*.nbc", 0), ("*.nbi", 0.5), ("*.nbi", 0)):
    (file,) = folder.glob(pattern)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    assert not load().cache_hits
    assert load().cache_hits
"""
    run_python(code, NSP_COMPILER=compiler, NUMBA_CACHE_DIR=str(tmp_path), PYTHONPATH=str(tmp_path))
