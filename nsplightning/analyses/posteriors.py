"""Where a pattern's hidden events lie, by MCMC and by the variational posterior."""

import time

from nsplightning.analyses.run import Run
from nsplightning.analyses.section import Result, Section
from nsplightning.evaluation.explanation import hidden_counts
from nsplightning.reporting.maps import plot_posteriors
from nsplightning.reporting.words import number

HTML = """{% if findings.get("posteriors") %}<h2>Exact and fast inference</h2>
<p>Both show where the hidden events lie, given all the points. Markov chain Monte Carlo (MCMC) is exact in the long run. The upward Neyman-Scott process (UNSP) approximates it by scattering causes round the points, with no chain to run. The other maps and the scores come from MCMC.</p>
{{ picture("posteriors.png", "The posterior intensity of each hidden layer, by MCMC and by UNSP") }}
{% endif %}"""  # noqa: E501


def applies(run: Run) -> bool:
    return run.training is not None and bool(run.model.hidden) and not run.model.timed


def compute(run: Run) -> Result:
    assert run.training is not None
    samples, options = len(run.causes.opening), {"method": "unsp", "variational": run.training.unsp}
    run.sample(run.drawn, num_samples=1, **options)  # so that no compiling is timed
    began, posterior = time.perf_counter(), run.sample(run.drawn, **options)
    seconds = {"mcmc": run.causes.seconds, "unsp": time.perf_counter() - began}
    counts = {"mcmc": run.causes.drawn.intensity, "unsp": hidden_counts(posterior, run.atlas.grid)}
    titles, totals = {}, {}
    for method, by_node in counts.items():
        titles[method] = f"{method.upper()}: {samples} samples in {number(seconds[method], 2)} s"
        totals[method] = {node: float(cells.sum()) for node, cells in by_node.items()}
    return Result(
        {"posteriors": {"samples": samples, "seconds": seconds, "mean_counts": totals}},
        figures={"posteriors.png": plot_posteriors(run.model, counts, titles, run.atlas)},
    )


SECTION = Section(
    "posteriors", HTML, compute=compute, applies=applies, files=("posteriors.png",), model="tested"
)
