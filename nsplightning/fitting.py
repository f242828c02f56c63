"""`fit`: from events to a model in one call."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from nsplightning.datamodules.exposure import under_conditions
from nsplightning.datamodules.readers import Clock, ReadOptions
from nsplightning.datamodules.readers.conditions import read_conditions
from nsplightning.datamodules.readers.gaps import declared_gaps
from nsplightning.datamodules.readers.landscapes.plane import Plane
from nsplightning.datamodules.readers.landscapes.reading import read_landscape, split_covariates
from nsplightning.datamodules.readers.log import read_following
from nsplightning.datamodules.readers.options import POPULATION_OPTIONS
from nsplightning.datamodules.readers.places.controls import without_controls
from nsplightning.datamodules.readers.places.locating import Precedent
from nsplightning.datamodules.readers.places.rounding import repeat_distance, rounding_step
from nsplightning.datamodules.readers.summary import silences_text
from nsplightning.datamodules.ties import with_ties_spread
from nsplightning.datamodules.trained import precedent_of
from nsplightning.errors import FitWarning, InputError, require_count
from nsplightning.evaluation.elongation import elongation_of
from nsplightning.events import EventSequence, Splits, as_sequences, cut_to_length
from nsplightning.events.projection import Projection
from nsplightning.events.units import unit_seconds
from nsplightning.model import DNSP
from nsplightning.training.batches import BatchSchedule
from nsplightning.training.chains import Chains
from nsplightning.training.learner import Learner, one_torch_thread
from nsplightning.training.population import joint_region
from nsplightning.training.process import LearnableDNSP
from nsplightning.training.selection.choice import choose
from nsplightning.training.selection.patterns import pattern_steps
from nsplightning.training.settings import (
    AUTOMATIC,
    AUTOMATIC_LEARNING,
    Learning,
    ModelOptions,
    Sampling,
    group_of,
)
from nsplightning.training.start import bounds_for, given_start

STEPS, PATTERN_STEPS = 600, 300
CONDITIONS = ("gaps", "silences", "holidays", "covariates")


def fit(
    data: EventSequence | Iterable[EventSequence] | pd.DataFrame | str | os.PathLike[str],
    *,
    init: DNSP | str | os.PathLike[str] | None = None,
    steps: int | None = None,
    seed: int = 0,
    sampling: Sampling = Sampling(),
    learning: Learning = AUTOMATIC_LEARNING,
    **options: Any,
) -> DNSP:
    """Learn a model from all of the data, with no Trainer and no run folder.

    Args:
        data: Sequences or patterns; or a DataFrame with a row for each event, or a file, read as
            `CustomDataModule` does. Sequences with locations give a model in space and time.
        init: A model, or a model.json, to start from. It decides which parts there are.
        steps: Of Monte Carlo EM, after the parts are chosen. By default 600; for patterns 300, or 150
            for one chosen layer. A pattern's model is the mean of the later half of its steps.
        options: `NSPModule`'s, from `hidden_layers` to `spread`; each part is "auto" unless you say
            otherwise. Also `time_unit`, `resolution`, `gaps`, `silences`, `holidays` and `covariates`, and
            for a table, the others of `ReadOptions`. Its places are read only with `read="places"` or
            `read="both"`. Degrees are then projected to km, by the `projection` that the model carries.
            In space, also `offset`, the population, and `covariates` of place: each a `Raster`, an array
            by x and y over the region's bounds, a function of x and y, a DataFrame or a file, with several
            covariates in a dict by name. Or `controls`: a type, or places, that sample the population.
    """
    require_count("steps", 0 if steps is None else steps, least=0)
    require_count("seed", seed, least=0)
    names = [field.name for field in fields(ModelOptions)]
    sampling = group_of(Sampling, sampling)
    learning = group_of(Learning, learning)
    shape = ModelOptions(**AUTOMATIC | {name: options.pop(name) for name in names if name in options})
    if unknown := set(options) - {field.name for field in fields(ReadOptions)}:
        raise InputError(f"There is no option {min(unknown)!r}. The model's options are {', '.join(names)}.")
    init = init if init is None or isinstance(init, DNSP) else DNSP.load(os.fspath(init))
    is_table = isinstance(data, pd.DataFrame | str | os.PathLike)
    splits = _read(data, options, seed, init) if is_table else _gather(data, options, seed, init)
    if "silences" in splits.record:
        warnings.warn(f"The events are silent for {silences_text(splits.record)}", FitWarning, stacklevel=2)
    splits = replace(splits, train=cut_to_length(splits.train, learning.longest))
    with one_torch_thread():
        if init is None:
            start, bounds, _ = choose(splits, shape, learning, sampling, seed)
        else:
            start = given_start(init, splits, shape)
            bounds = bounds_for(splits, shape.learn_k)
        process = LearnableDNSP(start, bounds)
        process.project()
        if process.pace:
            schedule = BatchSchedule(splits.train, learning, seed)
            learner = Learner(process, [], schedule, learning, Chains(sampling, seed), process.pace)
            if splits.timed:
                learner.run(STEPS if steps is None else steps, "Training")
            else:
                usual = PATTERN_STEPS if init else pattern_steps(start, PATTERN_STEPS)
                learner.settle(usual if steps is None else steps, "Training")
    model = process.result().replace(projection=splits.projection or start.projection)
    model.warn_if_supercritical()
    if not splits.timed:
        patterns: list[Any] = splits.train
        if (
            elongation := elongation_of(model, patterns, splits.space_resolution, seed)
        ) and elongation.is_clear:
            warnings.warn(elongation.warning, FitWarning, stacklevel=2)
    return model


def _read(data: Any, options: dict[str, Any], seed: int, init: DNSP | None) -> Splits:
    precedent = precedent_of(init, init.projection) if init and init.projection else Precedent()
    reading = ReadOptions(seed=seed, **options)
    log = read_following(precedent, data, reading)
    if log.kept_share < 1:
        warnings.warn(
            f"The model is of a random {100 * log.kept_share:g}% of the table's events. Divide its rates and "
            f"counts by {log.kept_share:g} to get the table's own.",
            FitWarning,
            stacklevel=3,
        )
    if any(file.get("unread_places") for file in log.record["files"]) and "read" not in options:
        warnings.warn(
            "The table has places, which were not read. Pass read='both' to use them, or read='times'.",
            FitWarning,
            stacklevel=3,
        )
    splits = Splits(log.sequences, [], [], log.types, log.time_unit, record=log.record)
    splits = replace(
        splits, resolution=log.resolution, space_resolution=log.space_resolution, landscape=log.landscape
    )
    return under_conditions(splits, log.sequences, log.conditions, reading) if splits.timed else splits


def _gather(data: Any, options: dict[str, Any], seed: int, init: DNSP | None) -> Splits:
    if unused := set(options) - {"time_unit", "resolution", *CONDITIONS, *POPULATION_OPTIONS}:
        raise InputError(
            f"The option {min(unused)!r} is for tables, and the data is sequences. Leave it out."
        )
    sequences, controls = as_sequences(data), None
    reading, of_place = split_covariates(_options_for(sequences, options))
    if isinstance(reading.controls, str):
        sequences, controls = without_controls(sequences, reading.controls)
    ends = {log: row + len(one) for one in sequences for log, row in [one.place_in_log()]}
    types = set().union(*(log.types[:end] for log, end in ends.items()), *(one.types for one in sequences))
    units = {one.unit for one in sequences} - {None}
    if len(set(map(unit_seconds, units))) > 1:
        raise InputError("The sequences count time in different units. Build them with one time_unit.")
    unit = options.get("time_unit") or next(iter(units), None)
    in_space = _space_resolution(sequences)
    splits = Splits(sequences, [], [], tuple(sorted(types)), unit, space_resolution=in_space)
    if splits.timed:
        splits = _with_conditions(splits, reading)
    if splits.spatial:
        places = np.concatenate([one.locations for one in sequences if one.locations is not None])
        plane = Plane(joint_region(sequences), places, (init and init.projection) or Projection())
        splits = replace(splits, landscape=read_landscape(reading, of_place, controls, plane)[0])
    if options.get("resolution") is None:
        return with_ties_spread(splits, seed)
    resolution = Clock(time_unit=unit).parse_duration(options["resolution"])
    return with_ties_spread(replace(splits, resolution=resolution), seed) if resolution else splits


def _options_for(sequences: list[EventSequence], options: dict[str, Any]) -> ReadOptions:
    """Those that say what is known beside the events, each of which must suit their kind."""
    if not sequences or len({(one.timed, one.region is None) for one in sequences}) > 1:
        raise InputError(
            "The data is empty or mixed. Pass patterns, or sequences of which all or none have places."
        )
    given = {
        name: options[name] for name in (*CONDITIONS, *POPULATION_OPTIONS) if options.get(name) is not None
    }
    if sequences[0].region is None:
        if unused := set(given) & set(POPULATION_OPTIONS):
            raise InputError(
                f"The option {min(unused)} is for places, and the sequences have none. Leave it out."
            )
        return ReadOptions(**given)
    if not sequences[0].timed and (unused := set(given) - {"covariates", *POPULATION_OPTIONS}):
        raise InputError(f"The option {min(unused)} is for times, and a pattern has none. Leave it out.")
    return ReadOptions(read="both" if sequences[0].timed else "places", **given)


def _with_conditions(splits: Splits, options: ReadOptions) -> Splits:
    """Sequences have dates if they were built from dates, or name a zone."""
    sequences = splits.train
    zone = sequences[0].timezone or sequences[0]._zone
    clock = Clock("timestamp" if zone else "number", zone, splits.time_unit)
    gaps = declared_gaps(options, clock)
    for sequence in sequences:
        if (inside := np.searchsorted(gaps.ravel(), sequence.times, side="right") % 2 == 1).any():
            raise InputError(
                f"{sequence.label} has an event at {clock.label(sequence.times[inside][0])}, inside one of "
                "the gaps. Remove it, or correct the gaps."
            )
    conditions, _ = read_conditions(options, clock, sequences, gaps.tolist())
    dated = replace(splits, record={"clock": clock.to_dict()})
    return under_conditions(dated, sequences, conditions, options)


def _space_resolution(sequences: list[EventSequence]) -> float:
    places = [one.locations for one in sequences if one.locations is not None]
    return (
        max(rounding_step(np.concatenate(places), in_degrees=False), repeat_distance(places)[1])
        if places
        else 0.0
    )
