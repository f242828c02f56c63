"""The catalogs of EarthquakeNPP, a benchmark by Stockman, Lawson and Werner, in its own convention."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nsplightning.datamodules.base import EventDataModule
from nsplightning.datamodules.earthquakenpp_files import Catalog, find_catalog
from nsplightning.datamodules.periods import DATES, dated_splits
from nsplightning.datamodules.readers import Projection, ReadOptions
from nsplightning.datamodules.readers.log import read_following
from nsplightning.datamodules.readers.places.locating import Precedent
from nsplightning.datamodules.readers.places.regions import read_region
from nsplightning.datamodules.readers.places.rounding import rounding_step
from nsplightning.datamodules.readers.windows import round_length
from nsplightning.datamodules.splitting import SPLITS, naming_losses
from nsplightning.errors import InputError
from nsplightning.events import Region, Splits
from nsplightning.events.projection import EARTH_RADIUS

COLUMNS = ["longitude", "latitude", "y", "x"]  # The benchmark's x is north.
EVENTS_PER_WINDOW = 500
SAMPLE_ROWS = 2000
MOST_MISFIT = 0.01  # km


class EarthquakeNPPDataModule(EventDataModule):
    """One catalog, in days and km, with the benchmark's region, dates and magnitude threshold.

    Args:
        path: The catalog's CSV, or a folder that holds it, such as the benchmark's `Datasets`.
        catalog: Its name, such as ComCat_25, if the path leaves a choice.
        region: In place of the benchmark's, as in `CustomDataModule`.
        start: In place of the benchmark's start of the auxiliary events, which are history only.
        train_start: In place of the benchmark's.
        val_start: In place of the benchmark's.
        test_start: In place of the benchmark's.
        test_end: In place of the benchmark's.
        magnitude_threshold: In place of the benchmark's. Smaller events are left out.
        window: The length of windows, such as "28d". By default, they have a few hundred events.
        history: Let models and baselines condition each window on the events before it.
        seed: Selects how tied times are spread.
    """

    def __init__(
        self,
        path: str | None = None,
        catalog: str | None = None,
        region: list[list[float]] | dict[str, Any] | str | None = None,
        start: str | None = None,
        train_start: str | None = None,
        val_start: str | None = None,
        test_start: str | None = None,
        test_end: str | None = None,
        magnitude_threshold: float | None = None,
        window: str | float | None = None,
        history: bool = True,
        seed: int = 0,
    ) -> None:
        arguments = dict(locals())
        super().__init__()
        self.path, self.catalog, self.window, self.history, self.seed = path, catalog, window, history, seed
        names = ("region", "start", *DATES, "magnitude_threshold")
        self.given = {name: arguments[name] for name in names if arguments[name] is not None}

    def load(self) -> Splits:
        if self.path is None:
            raise InputError(
                "No catalog was given. Get GitHub's ss15859/EarthquakeNPP, and pass one of its catalogs: "
                "DATA=EarthquakeNPP/Datasets/ComCat/ComCat_catalog.csv."
            )
        catalog = find_catalog(self.path, self.catalog)
        setting = catalog.setting | self.given
        if missing := [name for name in ("region", *DATES[:3]) if name not in setting]:
            raise InputError(
                f"{catalog.file} has no description beside it that gives its {missing[0]}. Pass "
                f"--data.{missing[0]}, or the catalog in the benchmark's own Datasets folder."
            )
        sample = _sample(catalog)
        projection = _benchmark_projection(catalog, sample)
        outline = read_region(setting["region"], in_degrees=True)
        least = setting.get("magnitude_threshold")
        lasting = ReadOptions(
            read="both",
            type_column="none",
            sequence_column="none",
            timezone="UTC",
            ranges={} if least is None else {"magnitude": [least, 10.0]},
            seed=self.seed,
        )
        start, end = setting.get("start"), setting.get("test_end")
        options = replace(lasting, x_column="y", y_column="x", repeats="keep", start=start, end=end)
        plane = Precedent(Projection(unit="km"), projection.region(outline).shape)
        log = read_following(plane, catalog.file, options)
        # Results go back to degrees, and new catalogs need no x and y.
        log.record["read_options"] = lasting.to_dict()
        log.record["places"] |= {
            "projection": projection.to_dict(),
            "region": Region(outline).to_json(),
            "region_from": "given",
            "rounding": rounding_step(sample[:, :2], in_degrees=True),
        }
        (whole,) = log.sequences
        whole.name, windows = "", max(len(whole) / EVENTS_PER_WINDOW, 10)
        length = round_length(whole.duration / windows, log.clock)
        length = length if self.window is None else log.clock.parse_duration(self.window)
        dates = {name: setting[name] for name in DATES if name in setting}
        with naming_losses(log, options):
            splits = dated_splits(log, dates, length, (1, 1, 1), history=self.history)
        facts = {"name": catalog.name, "magnitude_threshold": least, "area": log.record["places"]["area"]}
        splits.record["benchmark"] = facts | self._published(catalog, splits)
        return replace(splits, whole_plane=True)

    def _published(self, catalog: Catalog, splits: Splits) -> dict[str, Any]:
        """The benchmark's own results, unless they are for other events."""
        if any(catalog.setting.get(name, value) != value for name, value in self.given.items()):
            return {}
        counts = {split: sum(map(len, getattr(splits, split))) for split in SPLITS}
        if catalog.counts and counts != catalog.counts:
            warnings.warn(
                f"{catalog.file} gives the events {counts}, and its description has {catalog.counts}. "
                "So the published scores are for other events. Fetch both files again.",
                stacklevel=2,
            )
        return catalog.published


def _sample(catalog: Catalog) -> np.ndarray:
    """Some rows from all over the file, with the `COLUMNS`."""
    try:
        rows = pd.read_csv(catalog.file, usecols=COLUMNS, dtype=float)[COLUMNS].dropna().to_numpy()
        return rows[np.linspace(0, len(rows) - 1, min(max(len(rows), 1), SAMPLE_ROWS)).astype(int)]
    except (OSError, ValueError, IndexError) as error:
        raise InputError(
            f"{catalog.file} is no catalog of the benchmark, with numbers under longitude, latitude, x and y "
            f"({error}). For any other catalog, use custom_spacetime."
        ) from None


def _benchmark_projection(catalog: Catalog, sample: np.ndarray) -> Projection:
    """It is azimuthal equidistant on a sphere. The files do not state its centre, but their rows give it."""
    from scipy.optimize import least_squares

    def around(centre: np.ndarray) -> Projection:
        place = f"+lon_0={centre[0]:.9f} +lat_0={centre[1]:.9f}"
        return Projection(f"+proj=aeqd {place} +R={EARTH_RADIUS * 1000:.0f} +units=km", "km")

    def misfit(centre: np.ndarray) -> np.ndarray:
        return np.clip(around(centre).to_model(sample[:, :2]) - sample[:, 2:], -1e5, 1e5).ravel()

    start = np.clip(sample[:, :2].mean(axis=0), (-179, -89), (179, 89))
    found = least_squares(misfit, start, bounds=((-360, -90), (360, 90)), diff_step=1e-6)
    if np.abs(found.fun).max() > MOST_MISFIT:
        raise InputError(
            f"{catalog.file}: its x and y are not km north and east in the benchmark's projection. Use "
            "custom_spacetime, which projects the longitudes and latitudes itself."
        )
    return around(found.x)
