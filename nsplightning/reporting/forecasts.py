"""Pictures of a forecast and of a backtest."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nsplightning.events import EventSequence
from nsplightning.prediction.forecast import Forecast
from nsplightning.reporting.style import BLUE, GREY, INK, ORANGE, label, label_time, new_panels, plain_legend
from nsplightning.reporting.words import ToAxis, duration

HORIZONS_BACK = 2


def plot_fan(
    past: EventSequence, forecast: Forecast, level: float, to_axis: ToAxis, unit: str | None
) -> Figure:
    """The running count of events, which is 0 where the past ends and the forecast starts."""
    figure, (axes,) = new_panels((11, 3.4))
    now = past.end
    recent = past.window(max(past.start, now - HORIZONS_BACK * forecast.horizon), now)
    times, counts = np.array([recent.start, *recent.times, now]), np.append(np.arange(-len(recent), 1), 0)
    counts = counts / forecast.kept_share
    drawn = {"what happened": axes.step(to_axis(times), counts, where="post", color=INK, linewidth=1.2)[0]}
    leads, paths = forecast.cumulative()
    ahead, paths = to_axis(now + np.append(0.0, leads)), np.pad(paths, ((0, 0), (1, 0)))
    drawn["median"] = axes.plot(ahead, np.median(paths, axis=0), color=BLUE)[0]
    for share, shade in {0.5: 0.35, level: 0.15}.items():
        low, high = np.quantile(paths, [(1 - share) / 2, (1 + share) / 2], axis=0, method="inverted_cdf")
        drawn[f"{share:.0%} interval"] = axes.fill_between(ahead, low, high, color=BLUE, alpha=shade, lw=0)  # type: ignore[assignment]
    axes.axvline(ahead[0], color=GREY, linewidth=0.8)
    mean, (low, high) = forecast.counts().mean(), forecast.interval(level)
    title = (
        f"The next {duration(forecast.horizon, unit)}: {mean:,.{1 if mean < 1000 else 0}f} events expected, "
        f"and {low:,} to {high:,} with a chance of {level:.0%}"
    )
    label(axes, title, y="running count,\nfrom 0 at the forecast's start")
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    plain_legend(axes, drawn)
    label_time(axes, ahead, unit)
    return figure


def plot_backtest(table: pd.DataFrame, level: float, to_axis: ToAxis, unit: str | None) -> Figure:
    """Each origin's forecast and count. Origins that do not follow each other in time stand side by side."""
    figure, (axes,) = new_panels((11, 3.4))
    origins = table["from"].to_numpy()
    horizon = table["to"].iloc[0] - origins[0]
    if table["sequence"].nunique() == 1:
        width = np.diff(origins).min(initial=horizon)
        label_time(axes, to_axis(origins), unit)
    else:
        origins, width, to_axis = np.arange(len(table), dtype=float), 1.0, np.asarray
        label(axes, x=f"origins of {table['sequence'].nunique():,} sequences, in turn")
    # Each band closes before the next opens, so that a gap between origins stays empty.
    sides = to_axis((origins[:, None] + width * np.array([0.08, 0.92, 0.92])).ravel())
    low, high, mean = (
        np.outer(table[f"count_{key}"], [1, 1, np.nan]).ravel() for key in ("low", "high", "mean")
    )
    drawn = {
        f"{level:.0%} interval": axes.fill_between(sides, low, high, color=BLUE, alpha=0.25, linewidth=0),
        "forecast mean": axes.plot(sides, mean, color=BLUE)[0],
    }
    if table["smoothing_mean"].notna().any():
        smoothed = np.outer(table["smoothing_mean"], [1, 1, np.nan]).ravel()
        drawn["exponential smoothing"] = axes.plot(sides, smoothed, color=INK, alpha=0.5, linewidth=0.8)[0]
    middles, held = to_axis(origins + width / 2), table["covered"].to_numpy()
    for name, rows, colour in (("actual", held, INK), ("actual, outside", ~held, ORANGE)):
        if rows.any():
            drawn[name] = axes.plot(middles[rows], table["actual"][rows], "o", ms=4, c=colour)[0]
    if (trained := table["trained_on"].eq("yes").to_numpy()).any():
        spans = to_axis((origins[:, None] + [0, width]).ravel())
        drawn["trained on"] = axes.fill_between(
            spans, 0, 1, trained.repeat(2).tolist(), color=GREY, alpha=0.2, lw=0, zorder=0,
            transform=axes.get_xaxis_transform(),
        )  # fmt: skip
    axes.set_ylim(bottom=-0.03 * axes.get_ylim()[1])
    title = "Backtest: each forecast saw only the events before it"
    label(axes, title, y=f"events in {duration(horizon, unit)}")
    plain_legend(axes, drawn)
    return figure
