"""How well MCMC mixes where parents have many children: the earthquake model's larger top node has 23."""

import json
from collections.abc import Iterator

import numpy as np
from scipy import stats

from benchmarks.measure import ROOT, Figure, fitted_model
from nsplightning import DNSP, EventSequence, sample_posterior
from nsplightning.evaluation.diagnostics import effective_sample_size
from nsplightning.inference.encoding import encode
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample
from nsplightning.inference.mcmc.chain import advance, new_chain, new_forest
from nsplightning.inference.mcmc.starts import STARTS, first_sample
from nsplightning.inference.variational.upward import mirror
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.random import new_rng

WEEK = 7 * 86400.0
SWEEPS, CHAINS = 200, 24
WEEKS, RANKS = 360, 5


def large_families(data: str | None) -> Iterator[Figure]:
    cases = json.loads((ROOT / "tests" / "exact_cases_wide.json").read_text())
    case = next(case for case in cases if case["name"] == "large_families")
    model, events = DNSP.from_dict(case["model"]), EventSequence(case["times"], case["types"], case["end"])
    posterior, misses = sample_posterior(model, events, 8000), []
    for cell in case["mean_counts"]:
        counts = posterior.counts(cell["node"], cell["start"], cell["end"])
        misses.append(
            abs(counts.mean() - cell["value"]) / counts.std() * effective_sample_size(counts) ** 0.5
        )
    size = min(effective_sample_size(posterior.counts(node)) for node in model.hidden)
    yield Figure(
        "Families of 25 with exact answers, 8,000 samples",
        f"{size:,.0f} effective; {len(misses)} mean counts within {max(misses):.1f} standard errors",
        "2,000; 4 standard errors",
        size >= 2000 and max(misses) < 4,
    )


def final_counts(model: DNSP, events: EventSequence, start: str | Sample, seed: int) -> Floats:
    """Each hidden node's count after SWEEPS sweeps."""
    graph, rng = graph_of(model), new_rng(seed, "mixing")
    if isinstance(start, str):
        start = first_sample(model, encode(model, events), "mcmc", rng, STARTS.index(start))
    chain = new_chain(graph, mirror(model), start, rng, 16 * len(events) + 2000)
    advance(chain, new_forest(model, chain), SWEEPS, cold=True)
    return chain.state.count[: graph.hidden].astype(float)


def busy_week(model: DNSP) -> tuple[EventSequence, Sample]:
    """The busiest of 20 simulated weeks, and its true hidden events."""
    events, hidden = max(
        (model.simulate_with_hidden(WEEK, seed=seed) for seed in range(20)), key=lambda w: len(w[0])
    )
    return events, Sample.of(graph_of(model), list(hidden.values()), encode(model, events))


def agreement(data: str | None) -> Iterator[Figure]:
    model = fitted_model("earthquake")
    events, truth = busy_week(model)
    ends = np.array(
        [
            thread_map(lambda seed, s=start: final_counts(model, events, s, seed), range(CHAINS))  # type: ignore[misc]
            for start in (truth, *STARTS[1:])
        ]
    )
    least = stats.f_oneway(*ends).pvalue.min()
    means = "; ".join(f"{own[:, : len(model.tops)].sum(axis=1).mean():.0f}" for own in ends)
    yield Figure(
        f"A busy simulated week after {SWEEPS} sweeps, from the truth; no cluster; one for each event",
        f"{means} top events; the least p-value of a difference in a node's count is {least:.2f}",
    )

    def ranks(seed: int) -> Floats:
        events, hidden = model.simulate_with_hidden(WEEK, seed=100 + seed)
        # A chain for each draw: those of one chain are correlated, which piles the ranks up at both ends.
        start = STARTS[1 + seed % 2]
        draws = np.array([final_counts(model, events, start, RANKS * seed + i) for i in range(RANKS - 1)])
        true, rng = np.array(list(map(len, hidden.values()))), np.random.default_rng(seed)
        return (draws < true).sum(axis=0) + rng.integers((draws == true).sum(axis=0) + 1)

    found = np.array(thread_map(ranks, range(WEEKS)))
    least = min(stats.chisquare(np.bincount(column, minlength=RANKS)).pvalue for column in found.T)
    yield Figure(
        f"Simulation-based calibration of {len(model.hidden)} nodes' counts, on {WEEKS} weeks",
        f"the least p-value is {least:.2g}",
        "over 0.01",
        least > 0.01,
    )
