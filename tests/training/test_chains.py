"""The persistent chains of training."""

import numpy as np

from nsplightning import DNSP, Edge, GammaRate
from nsplightning.inference.encoding import encode
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample
from nsplightning.inference.variational.upward import mirror
from nsplightning.training.batches import Batch
from nsplightning.training.chains import Chains
from nsplightning.training.settings import Sampling


def test_a_step_from_the_truth_keeps_the_spread_of_the_windows_counts():
    """The truth is a draw from the posterior, so a step must leave the law of the counts as it is."""
    model = DNSP(["a"], {"top": GammaRate(1.5, 1.5)}, [Edge("top", "a", 1.5, 1, 0.5)], {"a": 1.0})
    drawn = [model.simulate_with_hidden(20.0, seed=seed) for seed in range(300)]
    chains, sequences = Chains(Sampling(sweeps=1), 0), [events for events, _ in drawn]
    for key, (events, hidden) in enumerate(drawn):
        chains.samples[key] = Sample.of(graph_of(model), [hidden["top"]], encode(model, events))
    moved = chains.advance(model, mirror(model), Batch(0, list(chains.samples), sequences), None)
    before = np.array([len(hidden["top"]) for _, hidden in drawn])
    change = np.abs([len(move.sample.row(0)) - 20 for move in moved]) - np.abs(before - 20)
    assert abs(change.mean()) < 4 * change.std() / np.sqrt(len(change))
