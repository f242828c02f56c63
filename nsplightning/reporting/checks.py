"""Pictures of the checks of fit."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from nsplightning.evaluation.diagnostics import interval_coverage, residual_test
from nsplightning.inference.posterior import Posterior
from nsplightning.reporting.style import COLOURS, tidy


def plot_checks(predictions: pd.DataFrame, posterior: Posterior) -> Figure:
    """The filter's residuals and coverage, and each chain's number of top events, if there are any."""
    panels = 3 if posterior.model.hidden else 2
    figure = Figure(figsize=(4.1 * panels, 3.8), layout="constrained")
    residuals, coverage, *others = figure.subplots(1, panels)
    test, shares = residual_test(predictions), np.linspace(0, 1, 201)
    band = stats.kstwobign.isf(0.05) / np.sqrt(len(predictions))
    found = np.searchsorted(np.sort(predictions["rank"]), shares) / len(predictions)
    residuals.axhspan(-band, band, color="grey", alpha=0.2, linewidth=0, label="95% band of a true model")
    residuals.plot(shares, found - shares, color=COLOURS["filter"])
    residuals.set(xlabel="Predicted chance of an event by its time", ylabel="Observed minus predicted")
    residuals.set_title(f"Residuals: KS {test.statistic:.3f}, p = {test.p_value:.2g}", fontsize=10)
    residuals.legend(frameon=False, fontsize=8)

    covered = interval_coverage(predictions, np.linspace(0.1, 0.9, 9).tolist())
    coverage.plot([0, 1], [0, 1], "--", color="grey", linewidth=1)
    coverage.plot(list(covered), list(covered.values()), "o", color=COLOURS["filter"])
    coverage.set(xlabel="Level of the predictive interval", ylabel="Share of events inside")
    coverage.set_title("Coverage", fontsize=10)

    for traces in others:
        tops = np.sum([posterior.counts(node) for node in posterior.model.top_rate], axis=0)
        traces.plot(tops.reshape(posterior.chains, -1).T, linewidth=0.7, alpha=0.8)
        traces.set(xlabel="Sample", ylabel="Top events")
        traces.set_title("MCMC chains, which should overlap", fontsize=10)
    for axes in figure.axes:
        tidy(axes)
    return figure
