"""Scores against the time spent predicting: the paper's figure, and its table at fixed times.

`curves` has a row for each point. A baseline has one point, with no `samples`.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, NullFormatter

from nsplightning.evaluation.diagnostics import METRICS
from nsplightning.inference.mcmc.chain import SAMPLERS
from nsplightning.reporting.style import COLOURS, new_panels
from nsplightning.reporting.words import everyday_unit, method_name, metric_name

SHADE = 0.13


def reached_by(curves: pd.DataFrame, seconds: float) -> pd.DataFrame:
    """Each method's largest sample size that took at most `seconds`."""
    done = curves[curves["seconds"] <= seconds].sort_values("samples", kind="stable")
    return done.drop_duplicates("method", keep="last").sort_index()


def at_fixed_times(curves: pd.DataFrame) -> pd.DataFrame:
    """What each method reaches within each power of two of seconds, until all have finished."""
    first, last = (math.ceil(math.log2(curves["seconds"].agg(end))) for end in ("min", "max"))
    parts = [reached_by(curves, 2.0**power).assign(time_limit=2.0**power) for power in range(first, last + 1)]
    return pd.concat(parts, ignore_index=True)[["time_limit", *curves.columns]]


def best_regions(curves: pd.DataFrame, metric: str, end: float) -> list[tuple[float, float, str]]:
    """The stretches of time up to `end`, each with the best of the paper's methods that has finished."""
    rivals = curves[curves["method"].isin(SAMPLERS) & np.isfinite(curves[metric])]
    if rivals["method"].nunique() < 2:
        return []
    regions: list[tuple[float, float, str]] = []
    for start in sorted(rivals["seconds"]):
        scores = reached_by(rivals, start).set_index("method")[metric]
        best = scores.idxmin() if metric == "rmse" else scores.idxmax()
        if not regions:
            regions.append((start, end, best))
        elif best != regions[-1][2]:
            regions[-1:] = [(regions[-1][0], start, regions[-1][2]), (start, end, best)]
    return regions


def plot_curves(curves: pd.DataFrame, time_unit: str | None = None, shown: Iterable[str] = METRICS) -> Figure:
    """A panel for each metric, on a logarithmic axis of time."""
    metrics = [m for m in shown if m != "log_likelihood" or np.isfinite(curves[m]).any()]
    time_unit, length = everyday_unit(curves["rmse"].min(), time_unit)
    curves = curves.assign(rmse=curves["rmse"] / length)
    figure, panels = new_panels((4.1 * len(metrics), 4.3), 1, len(metrics))
    # The constant takes no time to speak of, and would stretch the axis over decades of nothing.
    timed = curves["seconds"][curves["samples"].notna() | ~curves["method"].isin(["constant", "poisson"])]
    limits = (timed.min() / 1.4, timed.max() * 1.4)
    legend: dict[str, Any] = {}
    for axes, metric in zip(panels, metrics, strict=True):
        _draw_panel(axes, curves, metric, limits)
        axes.set_ylabel(metric_name(metric, time_unit), parse_math=False)
        handles, labels = axes.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    if sum(method in SAMPLERS for method in set(curves["method"])) > 1:
        legend["Shaded: the best of MCMC, UNSP and USAP"] = Patch(color="grey", alpha=2 * SHADE, linewidth=0)
    columns = len(legend) if len(legend) <= 8 and len(metrics) == 3 else 4
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _draw_panel(axes: Axes, curves: pd.DataFrame, metric: str, limits: tuple[float, float]) -> None:
    shown = curves[np.isfinite(curves[metric])]
    for method, points in shown.groupby("method", sort=False):
        look: dict[str, Any] = {"color": COLOURS[method], "label": method_name(method)}
        if points["samples"].isna().all():
            # Poisson often scores just as the constant does, and must not hide it.
            look |= {"linestyle": ":", "zorder": 3} if method == "constant" else {"linestyle": "--"}
            axes.axhline(points[metric].iloc[0], linewidth=1.1, **look)
            axes.plot(points["seconds"], points[metric], "D", markersize=4, color=COLOURS[method])
            continue
        # Steps, because a result stands until the next one is finished; the shading follows the same rule.
        times = [*sorted(points["seconds"]), limits[1]]
        standing = [reached_by(points, seconds)[metric].iloc[0] for seconds in times]
        axes.step(times, standing, where="post", linewidth=1.5, **look)
        axes.plot(points["seconds"], points[metric], "o", markersize=3.5, color=COLOURS[method])
    for start, end, method in best_regions(curves, metric, limits[1]):
        axes.axvspan(start, end, color=COLOURS[method], alpha=SHADE, linewidth=0)
    axes.set(xscale="log", xlim=limits, xlabel="Seconds to predict the test set")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds:g}"))
    if limits[1] > 10 * limits[0]:  # Otherwise there may be no major tick.
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_title("lower is better" if metric == "rmse" else "higher is better", fontsize=9, color="#555555")
    if metric == "rmse" and shown[metric].max() > 10 * shown[metric].min() > 0:
        _compress_large_errors(axes, shown[metric])
    if metric == "log_likelihood":
        _cut_hopeless_likelihoods(axes, shown)


def _compress_large_errors(axes: Axes, errors: pd.Series) -> None:
    """The paper's procedure gives errors of 1e8 beside errors near 1: keep half the panel for the small."""
    least, most = errors.min(), errors.max()
    axes.set_yscale("symlog", linthresh=3 * least, linscale=max(math.log10(most / least), 1))
    powers = np.arange(math.ceil(math.log10(5 * least)), math.log10(most) + 0.3, dtype=float)
    ticks = [float(f"{least * factor:.2g}") for factor in (1, 1.5, 2, 2.5)]
    ticks += list(10 ** powers[:: max(math.ceil(len(powers) / 5), 1)])
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_ylim(0.85 * least, 2 * most)


def _cut_hopeless_likelihoods(axes: Axes, shown: pd.DataFrame) -> None:
    """A filter of one particle can be hundreds of nats short, which would flatten all that matters."""
    finals = shown.drop_duplicates("method", keep="last")["log_likelihood"]
    spread = max(finals.max() - finals.min(), 0.05)
    if shown["log_likelihood"].min() < finals.min() - spread:
        axes.set_ylim(finals.min() - spread, shown["log_likelihood"].max() + 0.1 * spread)
