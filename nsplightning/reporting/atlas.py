"""Drawing on maps, in the file's own coordinates and with lengths that are true in both directions."""

import math
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, PowerNorm
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator
from scipy.ndimage import gaussian_filter

from nsplightning.events.projection import Projection
from nsplightning.numerics.arrays import Floats
from nsplightning.prediction.grid import Grid
from nsplightning.reporting.style import INK, label
from nsplightning.reporting.words import with_unit

WIDTH = 11.0  # of a figure, in inches
MARGIN = 0.02  # of the region's longer side
BLUR = 0.7  # in cells
PLAIN_RANGE = 300  # the ratio of a logarithmic key's ends, within which powers of ten are too few ticks


class Atlas:
    """The maps of a grid's region.

    Attributes:
        unit: Of the model's x and y, where it is known.
        shape: A map's height over its width.
    """

    def __init__(self, grid: Grid, projection: Projection) -> None:
        self.grid, self._projection = grid, projection
        self.is_geographic, self.unit = projection.is_geographic, projection.unit
        x0, y0, x1, y1 = self.grid.outline.bounds
        self._aspect = 1 / max(math.cos(math.radians((y0 + y1) / 2)), 0.1) if self.is_geographic else 1.0
        margin = MARGIN * max(x1 - x0, (y1 - y0) * self._aspect)
        self._limits = (x0 - margin, x1 + margin), (y0 - margin / self._aspect, y1 + margin / self._aspect)
        self.shape = float(np.ptp(self._limits[1]) * self._aspect / np.ptp(self._limits[0]))

    @property
    def area_unit(self) -> str:
        return f"{self.unit}²" if self.unit else "unit of area"

    def height(self, across: int) -> float:
        """In inches, of a row of so many maps with their titles and keys."""
        return float(np.clip((WIDTH / across - 1.6) * self.shape, 1.2, 7.5 - 1.5 * across)) + 0.9

    def located(self, table: Any) -> Floats:
        """Two rows, from a table's `x` and `y`."""
        return self.grid.located(table[["x", "y"]].to_numpy(dtype=float)).T

    def names(self, table: Any) -> list[str]:
        """A table's places to read, to about a thousandth of the map."""
        digits = max(3 - math.floor(math.log10(np.ptp(self._limits[0]))), 0)
        return [f"{x:.{digits}f}, {y:.{digits}f}" for x, y in self._projection.to_file(table[["x", "y"]])]

    def frame(self, axes: Axes, title: str) -> None:
        for line in shapely.get_parts(self.grid.outline):
            axes.plot(*shapely.get_coordinates(line).T, color=INK, linewidth=0.7)
        axes.set(xlim=self._limits[0], ylim=self._limits[1], aspect=self._aspect)
        if self.is_geographic:
            label(axes, title, "longitude", "latitude")
        else:
            label(axes, title, with_unit("x", self.unit), with_unit("y", self.unit))
        axes.ticklabel_format(useOffset=False, scilimits=(-5, 8))
        axes.xaxis.set_major_locator(MaxNLocator(int(np.clip(6 / self.shape, 2, 5)), steps=[1, 2, 5, 10]))
        if self.is_geographic:  # The grid's longitudes run on past the date line.
            axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{(x + 180) % 360 - 180:.7g}"))
        axes.tick_params(labelsize=8)
        axes.tick_params("x", labelrotation=90 * (self.shape > 2))
        axes.spines[:].set_visible(False)

    def density(self, counts: Floats, *, blurred: bool = False) -> Floats:
        """For each unit of area, and NaN outside the region. A blur evens out the noise of samples."""
        counts, areas = (
            gaussian_filter(a, BLUR * blurred, mode="constant") for a in (counts * 1.0, self.grid.areas)
        )
        return np.divide(counts, areas, out=np.full(areas.shape, np.nan), where=self.grid.shares > 0.2)

    def paint(self, axes: Axes, density: Floats, colours: str, norm: Normalize, key: str | None) -> None:
        mesh = axes.pcolormesh(*self.grid.edges, density.T, cmap=colours, norm=norm, rasterized=True)
        if key:
            self.key(axes, mesh, key)

    def key(self, axes: Axes, shown: Any, text: str) -> None:
        width = 0.035 * max(self.shape, 1)
        bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1 + width, 0.05, width, 0.9)))
        low, high = shown.get_clim()
        if isinstance(shown.norm, PowerNorm):  # whose upper ticks would crowd
            bar.locator = MaxNLocator(4)
        elif isinstance(shown.norm, LogNorm) and high < PLAIN_RANGE * low:
            bar.locator, bar.formatter = LogLocator(subs=(1, 2, 5)), FuncFormatter(lambda x, _: f"{x:g}")
            bar.minorticks_off()
        bar.set_label(text, fontsize=8, parse_math=False)
        bar.ax.tick_params(labelsize=8)
