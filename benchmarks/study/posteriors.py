"""The paper's comparison of posteriors, for events at 6, 10 and 20, beside the exact answer."""

import json
import shutil
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.study.cells import table
from benchmarks.study.jobs import Job, Outcome, Section, Study, Worth
from nsplightning import DNSP, EventSequence, fit_variational, sample_posterior
from nsplightning.reporting.style import COLOURS, save_figure, tidy

CASES = Path(__file__).parents[2] / "tests" / "exact_cases.json"
SAMPLES = 40_000


def _work(study: Study, outcome: Outcome) -> None:
    """The figure, and the mean counts. The posteriors learn from other, simulated sequences."""
    case = next(case for case in json.loads(CASES.read_text()) if case["name"] == "events_at_6_10_20")
    model, events = DNSP.from_dict(case["model"]), EventSequence(case["times"], case["types"], case["end"])
    training = [model.simulate(events.end, seed=seed) for seed in range(2000)]
    posteriors = {"mcmc": sample_posterior(model, events, SAMPLES, chains=4)}
    for method in ("unsp", "usap"):
        variational = fit_variational(model, training, method, steps=1000)
        posteriors[method] = sample_posterior(model, events, SAMPLES, method=method, variational=variational)

    figure, bins = Figure(figsize=(9, 5), layout="constrained"), np.linspace(0, events.end, 101)
    for axes, node in zip(figure.subplots(2, sharex=True), model.hidden, strict=True):
        for method, posterior in posteriors.items():
            axes.stairs(
                posterior.intensity(node, bins),
                bins,
                baseline=None,
                color=COLOURS[method],
                label=method.upper(),
            )
        cells = [cell for cell in case["mean_counts"] if cell["node"] == node]
        starts, ends, counts = (np.array([cell[key] for cell in cells]) for key in ("start", "end", "value"))
        axes.hlines(
            counts / (ends - starts), starts, ends, "black", "dotted", label="Exact mean of the interval"
        )
        axes.plot(events.times, np.zeros(len(events)), "k^", clip_on=False, label="Observed event")
        axes.set(ylabel=f"Intensity of “{node}”", ylim=(0, None))
        tidy(axes)
    axes.set_xlabel("Time")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)

    rows = [
        [c["node"], f"({c['start']}, {c['end']}]", c["value"]]
        + [posterior.counts(c["node"], c["start"], c["end"]).mean() for posterior in posteriors.values()]
        for c in case["mean_counts"]
    ]
    means = np.array([row[2:] for row in rows])
    rows.append(["both", "total absolute error", *np.abs(means - means[:, :1]).sum(axis=0)])
    outcome.scores["rows"] = rows
    save_figure(figure, outcome.folder / "posteriors.png")


def posteriors(study: Study) -> str:
    shutil.copy(study.folder("posteriors") / "posteriors.png", study.docs / "figures")
    rows = [[*row[:2], *(f"{mean:.3f}" for mean in row[2:])] for row in study.scores("posteriors")["rows"]]
    return table(["Node", "Interval", "Exact", "MCMC", "UNSP", "USAP"], rows)


SECTION = Section("posteriors", [Job("posteriors", Worth.SUPPORT, 40, _work)], [posteriors])
