"""Predict each event of a file from those before it, with a model and with the baselines."""

import math
from functools import partial
from typing import Any

import pandas as pd

from nsplightning.baselines import CLASSICAL_BASELINES, Baseline, baseline_from_dict, fit_baseline
from nsplightning.cli.options import events_parser, read_for, require_new
from nsplightning.datamodules.readers import EventLog
from nsplightning.datamodules.trained import TrainedModel
from nsplightning.errors import InputError
from nsplightning.events import EventSequence, Splits
from nsplightning.files import read_json, write_json
from nsplightning.prediction.predict import predict_each
from nsplightning.reporting import results
from nsplightning.reporting.budget import timed
from nsplightning.reporting.stored import FORMAT_VERSION


def main(argv: list[str]) -> None:
    parser = events_parser("score", __doc__, samples=512)
    parser.add_argument("--output", help="also write the scores to this JSON file")
    arguments = parser.parse_args(argv)
    if arguments.output:
        require_new(arguments.output, arguments.events, arguments.model)
    trained = TrainedModel.load(arguments.model)
    log, model = read_for(trained, arguments)
    if not any(len(sequence) > 1 for sequence in log.sequences):
        raise InputError(f"No sequence of {log.source} has two events, so there is nothing to predict.")
    predict: Any = partial(
        predict_each, model, within_window=log.fixed_end, quantiles=(), seed=arguments.seed
    )
    predict(EventSequence([1.0, 2.0], 2 * model.observed[:1], 3.0))  # so that no compiling is timed
    points = {
        "filter": timed(
            partial(predict, log.sequences, "filter", arguments.num_samples), arguments.num_samples
        )
    }
    baselines, length = _baselines(trained, log)
    for name, baseline in baselines.items():
        points[name] = timed(partial(_predict_in_unit, baseline, log, length, points["filter"].predictions))
    metrics = results.summarise(
        points,
        arguments.seed,
        time_unit=model.time_unit,
        types=len(model.observed),
        within_window=log.fixed_end,
    )
    print(results.results_table(metrics))
    for doubt in metrics["warnings"]:
        print(f"Warning: {doubt}")
    if arguments.output:
        write_json(arguments.output, metrics)


def _baselines(trained: TrainedModel, log: EventLog) -> tuple[dict[str, Baseline], float]:
    """The baselines, and the length of the events' time unit in theirs."""
    path = trained.folder / "baselines.json"
    if trained.data and path.is_file():
        stored = read_json(path, FORMAT_VERSION)["baselines"]
        return {name: baseline_from_dict(spec) for name, spec in stored.items()}, trained.unit_length(log)
    print(
        "The model has no tested run, so the baselines are fitted to these very events, which favours them."
    )
    splits = Splits(
        log.sequences, log.sequences, [], trained.model.observed, None, log.fixed_end, log.resolution
    )
    return {name: fit_baseline(name, splits) for name in CLASSICAL_BASELINES}, 1.0


def _predict_in_unit(baseline: Baseline, log: EventLog, length: float, ours: pd.DataFrame) -> pd.DataFrame:
    theirs = baseline.predict_each(
        [sequence.in_unit(1 / length) for sequence in log.sequences], log.fixed_end
    )
    if "log_likelihood" in theirs:
        theirs["log_likelihood"] += math.log(length)
    return theirs.assign(time=ours["time"], predicted_time=theirs["predicted_time"] / length)
