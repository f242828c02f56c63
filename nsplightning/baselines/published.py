"""ETAS as the EarthquakeNPP benchmark has fitted it, which needs no fit of ours."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nsplightning.baselines.spatial import fit_spatial_baseline
from nsplightning.baselines.spatial_etas import Etas
from nsplightning.events import EventSequence, Splits
from nsplightning.numerics.arrays import Floats


class PublishedEtas(Etas):
    """Its background is integrated over the benchmark's own figure for the area, `details["area"]`."""

    def _intensity(self, events: EventSequence) -> tuple[Floats, Floats, Floats]:
        rates, ground_rates, integrals = super()._intensity(events)
        assert events.region is not None
        more = sum(self.model.background.values()) * (self.details["area"] - events.region.area)
        return rates, ground_rates + more, integrals + more * np.diff(events.times, prepend=events.start)


def published_etas(splits: Splits, benchmark: Mapping[str, Any]) -> PublishedEtas:
    etas: Any = fit_spatial_baseline(
        "etas",
        splits,
        whole_plane=True,
        parameters=benchmark["etas_parameters"],
        magnitude_threshold=benchmark["magnitude_threshold"],
        magnitude_step=benchmark.get("etas_magnitude_bin", 0.0),
    )
    baseline = PublishedEtas("etas", etas.model, etas.kernel, etas.shares, etas.threshold, etas.step)
    baseline.details = {"published": True, "area": benchmark["area"]}
    return baseline
