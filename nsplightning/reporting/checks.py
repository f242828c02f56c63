"""Pictures of the checks of fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from scipy import stats

from nsplightning.evaluation.correlation import Correlation
from nsplightning.evaluation.diagnostics import interval_coverage, residual_test
from nsplightning.inference.mcmc.posterior import Posterior
from nsplightning.reporting.style import BLUE, COLOURS, INK, label, new_panels
from nsplightning.reporting.words import with_unit


def plot_checks(predictions: pd.DataFrame, posterior: Posterior) -> Figure:
    """The filter's residuals and coverage, and each chain's number of top events, if there are any."""
    panels = 3 if posterior.model.hidden else 2
    figure, (residuals, coverage, *traces) = new_panels((4.1 * panels, 3.8), 1, panels)
    test, shares = residual_test(predictions), np.linspace(0, 1, 201)
    band = stats.kstwobign.isf(0.05) / np.sqrt(len(predictions))
    found = np.searchsorted(np.sort(predictions["rank"]), shares) / len(predictions)
    residuals.axhspan(-band, band, color="grey", alpha=0.2, linewidth=0, label="95% band of a true model")
    residuals.plot(shares, found - shares, color=COLOURS["filter"])
    title = f"Residuals: KS {test.statistic:.3f}, p = {test.p_value:.2g}"
    label(residuals, title, "Predicted chance of an event by its time", "Observed minus predicted")
    residuals.legend(frameon=False, fontsize=8)

    covered = interval_coverage(predictions, np.linspace(0.1, 0.9, 9).tolist())
    coverage.plot([0, 1], [0, 1], "--", color="grey", linewidth=1)
    coverage.plot(list(covered), list(covered.values()), "o", color=COLOURS["filter"])
    label(coverage, "Coverage", "Level of the predictive interval", "Share of events inside")
    if traces:
        _draw_traces(traces[0], posterior)
    return figure


def _draw_traces(axes: Axes, posterior: Posterior) -> None:
    tops = np.sum([posterior.counts(node) for node in posterior.model.top_rate], axis=0)
    axes.plot(tops.reshape(posterior.chains, -1).T, linewidth=0.7, alpha=0.8)
    label(axes, "MCMC chains, which should overlap", "Sample", "Top events")


def plot_correlation(found: Correlation, posterior: Posterior, unit: str | None) -> Figure:
    """A pattern's pair correlation inside the model's envelope, and the same traces."""
    ratios = [3, 2] if posterior.model.hidden else [1]
    figure, (axes, *traces) = new_panels((11, 4), 1, len(ratios), width_ratios=ratios)
    middles = np.sqrt(found.radii[1:] * found.radii[:-1])
    name = f"range of {len(found.simulated)} simulations"
    axes.fill_between(middles, *found.envelope, color=BLUE, alpha=0.2, linewidth=0, label=name)
    axes.plot(middles, np.median(found.simulated, axis=0), color=BLUE, linewidth=1, label="their median")
    axes.plot(middles, found.observed, "o-", color=INK, markersize=3, linewidth=1.2, label="the data")
    axes.axhline(1, color="grey", linestyle="--", linewidth=1, label="no clustering")
    axes.set(xscale="log", ylim=(0, None))
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
    label(axes, "Pair correlation", with_unit("Distance", unit), "Pairs, over those expected by chance")
    axes.legend(frameon=False, fontsize=8)
    if traces:
        _draw_traces(traces[0], posterior)
    return figure
