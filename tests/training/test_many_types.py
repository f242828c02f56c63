"""The shortcuts that keep many types and many shapes cheap give what the plain ways give."""

import numpy as np
import pytest

from benchmarks.logs import typed_model
from nsplightning import DNSP, Edge, Splits
from nsplightning.baselines import fit_baseline
from nsplightning.events import cut_to_length
from nsplightning.training.selection import em
from nsplightning.training.selection.parents import MOST_PAIRS, possible_parents
from nsplightning.training.selection.pruning import without_idle_edges

TYPES = 60


@pytest.fixture(scope="module")
def chain():
    model = typed_model(TYPES)
    return model, cut_to_length([model.simulate(400.0)], 1000)


def test_a_rare_type_is_a_parent_of_the_type_that_follows_it(chain):
    model, windows = chain
    allowed, kinds = possible_parents(windows, model.observed), np.arange(TYPES)
    order = np.concatenate([window.type_indices(model.observed) for window in windows])
    shown = kinds[np.bincount(order[:-1][np.diff(order) == 1], minlength=TYPES) >= 10]  # often enough to tell
    assert len(shown) > 2 * MOST_PAIRS // TYPES and allowed[(shown + 1) % TYPES, shown].all()
    assert allowed.diagonal().all()
    assert allowed.sum(axis=1).max() <= 2 * (MOST_PAIRS // TYPES) + 1


def test_types_that_only_excite_themselves_get_no_further_parents():
    names = [str(kind) for kind in range(TYPES)]
    model = DNSP(names, {}, [Edge(name, name, 0.6, 1, 0.01) for name in names], dict.fromkeys(names, 1.0))
    allowed = possible_parents([model.simulate(60.0)], names)
    assert (allowed & ~np.eye(TYPES, dtype=bool)).any(axis=0).sum() <= MOST_PAIRS // TYPES + 2


def test_the_hawkes_baseline_finds_those_parents(chain):
    model, windows = chain
    offspring = fit_baseline("hawkes", Splits(windows, [], [], model.observed)).offspring.sum(axis=2)
    rare = np.arange(MOST_PAIRS // TYPES + 2, TYPES)
    assert offspring[rare, (rare + 1) % TYPES].mean() == pytest.approx(0.2, abs=0.07)


@pytest.mark.parametrize("events", [0, 3, 1301])
@pytest.mark.parametrize("kept", [(1, 0.05, 1, 0.05), (1,)])
def test_the_compiled_step_of_em_equals_plain_products(events, kept):
    rng = np.random.default_rng(0)
    blocks = [np.float32(rng.random((5, events)) * (rng.random((5, events)) < share)) for share in kept]
    compacted, whole = list(map(em.compact, blocks)), np.concatenate(blocks)
    assert [isinstance(block, np.ndarray) for block in compacted] == [k == 1 or not events for k in kept]
    weights, counted = rng.random((3, len(whole))), rng.random((3, events))
    values, rates = em.Values(compacted, counted), weights @ whole
    assert values.sums(weights) == pytest.approx(counted / rates @ whole.T, rel=1e-5)
    assert values.log_rates() == pytest.approx(np.log(rates), abs=1e-5)


def test_an_idle_edge_goes_to_the_background_and_a_small_sharp_one_stays():
    edges = [Edge("top", "a", 30, 2, 0.1), Edge("top", "b", 1.2, 1.5, 5.0), Edge("top", "c", 1.2, 1.5, 0.002)]
    model = DNSP("abc", {"top": 0.05}, edges, dict.fromkeys("abc", 10.0))
    logs = [model.simulate(400.0)]
    pruned = without_idle_edges(model, logs)
    assert [edge.child for edge in pruned.edges] == ["a", "c"]
    assert pruned.mean_rates() == pytest.approx(model.mean_rates())
    faint = model.replace(edges=edges[1:2])
    assert without_idle_edges(faint, logs).edges == faint.edges
