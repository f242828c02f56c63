"""Choosing the number of particles."""

import pytest

from nsplightning import InputError, log_evidence
from nsplightning.inference.filtering import sizing
from nsplightning.inference.filtering.evidence import filter_terms
from nsplightning.inference.filtering.sizing import (
    MOST_PARTICLES,
    quick_terms,
    quickest_method,
    sufficient_particles,
)
from tests.cases import HEAVY_TAILS, NO_HIDDEN, events_of, model_of, simulated


def test_the_chosen_number_is_enough_on_other_data_and_far_fewer_are_not():
    sequences, tolerance = simulated(HEAVY_TAILS, 160, 60.0), 0.02
    chosen, others = sufficient_particles(HEAVY_TAILS, sequences[:60], tolerance), sequences[60:]
    count, best = sum(map(len, others)), log_evidence(HEAVY_TAILS, others, 512)
    assert (best - log_evidence(HEAVY_TAILS, others, chosen)) / count < 1.5 * tolerance
    assert (best - log_evidence(HEAVY_TAILS, others, chosen // 4)) / count > tolerance


def test_adf_spares_the_large_references_only_where_it_is_close(monkeypatch):
    sizes, sequences = set(), simulated(HEAVY_TAILS, 10, 60.0)
    monkeypatch.setattr(sizing, "filter_terms", lambda *given: sizes.add(given[2]) or filter_terms(*given))
    chosen = sufficient_particles(HEAVY_TAILS, sequences, 0.05, adf_tolerance=0.02)
    assert max(sizes) == chosen
    plain = sufficient_particles(HEAVY_TAILS, sequences, 0.05, adf_tolerance=1e-9)
    assert max(sizes) >= sizing.LEAST_REFERENCE and plain / 2 <= chosen <= 2 * plain


def test_the_choice_does_not_depend_on_threads(monkeypatch):
    sequences, chosen = simulated(HEAVY_TAILS, 6, 60.0), set()
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        chosen.add(sufficient_particles(HEAVY_TAILS, sequences, 0.05))
    assert len(chosen) == 1


def test_edge_cases():
    assert sufficient_particles(NO_HIDDEN, simulated(NO_HIDDEN, 2, 10.0)) == 1
    assert sufficient_particles(HEAVY_TAILS, []) == MOST_PARTICLES
    with pytest.raises(InputError, match="positive number of nats"):
        sufficient_particles(HEAVY_TAILS, [], 0.0)


def test_adf_scores_only_where_it_is_within_tolerance_of_the_particles():
    """It loses most where two layers of large families meet far fewer events than they expect."""
    for model, sequences, expected in (
        (HEAVY_TAILS, simulated(HEAVY_TAILS, 20, 60.0), "adf"),
        (model_of("synthetic_2hidden"), [events_of("synthetic_2hidden")], "filter"),
    ):
        assert quickest_method(model, sequences, 256, 0, 0.005) == expected
        found = sum(terms.sum() for terms, _ in quick_terms(model, sequences, 256, 0, 0.005))
        assert found == pytest.approx(log_evidence(model, sequences, 256, method=expected))
        assert quickest_method(model, sequences, 256, 0, 0.0) == "filter"
    assert quickest_method(HEAVY_TAILS, [], 256, 0, 0.005) == "filter"
