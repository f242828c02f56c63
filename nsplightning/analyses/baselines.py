"""Which baselines suit a data set, and fitting and scoring one on its splits."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from nsplightning.analyses.run import Training
from nsplightning.analyses.scores import SCORES_IN_SPACE
from nsplightning.baselines import CLASSICAL_BASELINES, fit_baseline
from nsplightning.baselines.patterns import PATTERN_BASELINES, fit_pattern_baseline
from nsplightning.baselines.published import published_etas
from nsplightning.baselines.spatial import SPATIAL_BASELINES, fit_spatial_baseline
from nsplightning.errors import InputError
from nsplightning.evaluation.windows import warm_up_of
from nsplightning.events import Splits
from nsplightning.reporting.budget import Point, timed
from nsplightning.training.selection.predictable import latest
from nsplightning.training.space_scores import pattern_table

# Of more events, a baseline with triggering learns from the latest. It sees all as history.
MOST_FITTED = 15_000


def baselines_for(splits: Splits, asked: Sequence[str]) -> list[str]:
    """Those that suit the data. In space, the classical ones stand for their counterparts there."""
    if not splits.spatial:
        if wrong := [name for name in asked if name in SPATIAL_BASELINES]:
            raise InputError(f"The baseline {wrong[0]!r} needs places, and none were read. Leave it out.")
        return list(asked)
    known = SPATIAL_BASELINES if splits.timed else PATTERN_BASELINES
    if wrong := [name for name in asked if name not in (*known, *CLASSICAL_BASELINES)]:
        data = "events with places" if splits.timed else "patterns"
        raise InputError(f"The baseline {wrong[0]!r} is not for {data}. List any of: {', '.join(known)}.")
    marks = [window.magnitudes for window in splits.train if window.magnitudes is not None]
    triggering = "etas" if any(np.isfinite(values).any() for values in marks) else "spacetime_hawkes"
    counterparts = {"constant": "uniform", "poisson": "density_map", "hawkes": triggering}
    wanted = {counterparts.get(key, key) for key in asked}
    if splits.landscape.is_empty and "population" in wanted:
        raise InputError(
            "The baseline 'population' needs --data.offset, --data.controls or --data.covariates of place. "
            "Pass one, or leave it out."
        )
    if "constant" in asked and not splits.landscape.is_empty:  # A uniform rate is then too easy a rival.
        wanted.add("population")
    return [name for name in known if name in wanted]


def score_baseline(name: str, training: Training, *, within_window: bool) -> tuple[Point, dict[str, Any]]:
    """Its timed predictions of the test events, and its entry for baselines.json, with its `fit_seconds`."""
    splits = training.splits
    if not splits.timed:
        began = time.perf_counter()
        terms, details = fit_pattern_baseline(name, splits)
        stored = {"name": name, "fit_seconds": time.perf_counter() - began, "details": details}
        return timed(partial(pattern_table, splits.test, terms)), stored
    if splits.spatial:
        model = training.model  # Without excitation it scores alike either way, so the data set decides.
        whole_plane = model.whole_plane or (splits.whole_plane and not model.excitation)
        baseline = _fit_in_space(name, splits, whole_plane=whole_plane)
        return timed(partial(baseline.score_each, splits.test)), baseline.to_dict()
    with torch.inference_mode(False), torch.enable_grad():  # Lightning tests with gradients off.
        baseline = fit_baseline(name, splits, training.seed)
    baseline.predict_each(warm_up_of(splits.test), within_window)
    stored = baseline.to_dict() if name in CLASSICAL_BASELINES else {}
    point = timed(partial(baseline.predict_each, splits.test, within_window))
    return point, stored | {"fit_seconds": baseline.fit_seconds}


def _fit_in_space(name: str, splits: Splits, *, whole_plane: bool) -> Any:
    benchmark, known = splits.record.get("benchmark", {}), [*splits.train, *splits.val]
    if name == "etas" and "etas_parameters" in benchmark:
        return published_etas(splits, benchmark)
    taught = known if name in PATTERN_BASELINES else latest(known, MOST_FITTED)
    events = sum(map(len, taught))
    if events == sum(map(len, known)):
        return fit_spatial_baseline(name, splits, whole_plane=whole_plane)
    baseline = fit_spatial_baseline(name, replace(splits, train=taught, val=[]), whole_plane=whole_plane)
    baseline.details |= {"latest_events": events}
    return baseline


def remark_on(stored: Mapping[str, Any]) -> str:
    """What to add to a baseline's label, if it was not fitted to all the training events."""
    details = stored.get("details", {})
    if details.get("published"):
        return ", at the benchmark's published parameters"
    remark = ""
    if stored.get("name") != "population" and "population" in stored.get("model", {}):
        remark = ", on a background that follows the population"
    if "latest_events" in details:
        remark += f", fitted to the latest {details['latest_events']:,} events before the test"
    return remark


def published_scores(splits: Splits) -> dict[str, dict[str, float]]:
    """By method, the scores that the data's benchmark has published, if it is one."""
    scores = {}
    for name, row in splits.record.get("benchmark", {}).get("published_scores", {}).items():
        if isinstance(row, Mapping):
            parts = row["temporal"], row["spatial"]
            scores[name] = dict(zip(SCORES_IN_SPACE, (sum(parts), *parts), strict=True))
    return scores
