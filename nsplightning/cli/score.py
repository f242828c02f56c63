"""Predict each event of a file from those before it, with a model and with the baselines."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nsplightning.analyses.baselines import baselines_for
from nsplightning.analyses.scores import results_table, summarise, units_text
from nsplightning.baselines import CLASSICAL_BASELINES, baseline_from_dict, fit_baseline
from nsplightning.baselines.spatial import fit_spatial_baseline, spatial_baseline_from_dict
from nsplightning.cli.options import add_method_option, events_parser, read_for, require_new
from nsplightning.datamodules.readers import EventLog
from nsplightning.datamodules.trained import TrainedModel
from nsplightning.errors import InputError
from nsplightning.events import EventSequence, Splits
from nsplightning.events.gaps import recorded_parts
from nsplightning.events.raster import Landscape
from nsplightning.files import read_json, write_json
from nsplightning.inference.filtering.evidence import log_likelihood, require_filter
from nsplightning.inference.filtering.space_evidence import scores_in_space
from nsplightning.model import DNSP
from nsplightning.model.plane import weighted
from nsplightning.prediction.predict import predict_each
from nsplightning.reporting.budget import timed
from nsplightning.reporting.stored import FORMAT_VERSION
from nsplightning.reporting.words import counted, population_name


def main(argv: list[str]) -> None:
    parser = events_parser("score", __doc__, samples=512)
    add_method_option(parser)
    parser.add_argument("--output", help="also write the scores to this JSON file")
    arguments = parser.parse_args(argv)
    if arguments.output:
        require_new(arguments.output, arguments.events, arguments.model)
    trained = TrainedModel.load(arguments.model)
    log, model = read_for(trained, arguments)
    require_filter(model, method := arguments.method)
    samples, seed = arguments.num_samples if method == "filter" else 1, arguments.seed
    if model.timed:
        log = replace(log, sequences=recorded_parts(log.sequences, log.conditions.gaps, log.clock.label))
        metrics, text = _score_events(trained, model, log, method, samples, seed)
    else:
        metrics, text = _score_patterns(model, log, samples, seed)
    print(text, *(f"Warning: {warning}" for warning in metrics["warnings"]), sep="\n")
    if arguments.output:
        write_json(arguments.output, metrics)


def _score_events(
    trained: TrainedModel, model: DNSP, log: EventLog, method: str, samples: int, seed: int
) -> tuple[dict[str, Any], str]:
    if not any(len(sequence) > 1 for sequence in log.sequences):
        raise InputError(f"No sequence of {log.source} has two events, so there is nothing to predict.")
    facts: dict[str, Any]
    if model.spatial:
        ours = timed(partial(scores_in_space, model, log.sequences, samples, seed, method), samples)
        key, facts = "filter", {"scored_by": method}  # In space, that key is the model's by any method.
    else:
        key, facts = method, {"within_window": log.fixed_end}
        predict: Any = partial(predict_each, model, within_window=log.fixed_end, quantiles=(), seed=seed)
        predict(EventSequence([1.0, 2.0], 2 * model.observed[:1], 3.0), method)  # so as to time no compiling
        ours = timed(partial(predict, log.sequences, method, samples), samples)
    points, (baselines, length) = {key: ours}, _baselines(trained, log)
    for name, baseline in baselines.items():
        predict = baseline.score_each if model.spatial else partial(baseline.predict_each, **facts)
        points[name] = timed(partial(_predict_in_unit, predict, log, length, ours.predictions))
    metrics = summarise(points, model, log.projection.unit, seed, **facts)
    text, seen = results_table(metrics), trained.learned_from(log)
    if seen and any(events.start < seen["end"] and events.end > seen["start"] for events in log.sequences):
        text += "\nThe model was trained on this period, which flatters it. The run's own test is fair."
    return metrics, text


def _score_patterns(model: DNSP, log: EventLog, samples: int, seed: int) -> tuple[dict[str, Any], str]:
    """Whole patterns, beside a Poisson process that is fitted to each."""
    scores, uniform, gain = [], 0.0, 0.0
    for pattern in log.sequences:
        assert pattern.region is not None and pattern.locations is not None
        scores.append(log_likelihood(model, pattern, samples, seed, repeats=4))
        counts = np.unique(pattern.types, return_counts=True)[1]
        uniform += float(counts @ (np.log(counts / pattern.region.area) - 1))
        whole = weighted(model, "background", pattern.region)
        gain += float(np.log(whole.density.at(pattern.locations) * pattern.region.area / whole.area).sum())
    size = sum(map(len, log.sequences))
    units = units_text(model, log.projection.unit)
    ours = sum(score.total for score in scores) / size
    error = math.hypot(*(score.total_error for score in scores)) / size
    methods = {
        "filter": {"log_likelihood": ours, "standard_error": error, "samples": samples},
        "uniform": {"log_likelihood": uniform / size},
    }
    rival = ""
    if model.population:
        methods["population"] = {"log_likelihood": (uniform + gain) / size}
        name = population_name(model.population)
        rival = f"Poisson          {(uniform + gain) / size:.3f}, the same, but following {name}\n"
    text = (
        f"The log-likelihood of {counted(size, 'point')} in {counted(len(scores), 'pattern')}, in {units}\n"
        f"Model            {ours:.3f} (Monte Carlo error {error:.3f})\n"
        f"Uniform Poisson  {uniform / size:.3f}, fitted to these very points\n{rival}"
        "The model's is too low if the filter has too few particles: see whether it grows with --num_samples."
    )
    facts = {"format_version": FORMAT_VERSION, "units": units, "predictions": size, "warnings": []}
    return facts | {"methods": methods}, text


def _baselines(trained: TrainedModel, log: EventLog) -> tuple[dict[str, Any], float]:
    """The baselines, and the length of the events' time unit in theirs."""
    model, path = trained.model, trained.folder / "baselines.json"
    if trained.data and path.is_file():
        load = spatial_baseline_from_dict if model.spatial else baseline_from_dict
        stored = read_json(path, FORMAT_VERSION)["baselines"]
        return {name: load(spec) for name, spec in stored.items()}, trained.unit_length(log)
    print(
        "The model has no tested run, so the baselines are fitted to these very events, which favours them."
    )
    val = [] if model.spatial else log.sequences  # A map that is checked on its own events collapses.
    recording = log.fixed_end, log.resolution
    splits = Splits(
        log.sequences, val, [], model.observed, None, *recording, space_resolution=log.space_resolution
    )
    if not model.spatial:
        return {name: fit_baseline(name, splits) for name in CLASSICAL_BASELINES}, 1.0
    if model.population:
        splits = replace(splits, landscape=Landscape(model.population.offset, model.population.covariates))
    names = baselines_for(splits, CLASSICAL_BASELINES)
    return {name: fit_spatial_baseline(name, splits, whole_plane=model.whole_plane) for name in names}, 1.0


def _predict_in_unit(predict: Any, log: EventLog, length: float, ours: pd.DataFrame) -> pd.DataFrame:
    """A baseline's predictions, made in its own time unit and given in that of the events."""
    theirs = predict([sequence.in_unit(1 / length) for sequence in log.sequences])
    theirs[theirs.columns.intersection(["log_likelihood", "log_likelihood_time"])] += math.log(length)
    if "predicted_time" in theirs:
        theirs["predicted_time"] /= length
    return theirs.assign(time=ours["time"])
