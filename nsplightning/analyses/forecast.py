"""A forecast from the end of the data: its count, and in space its map."""

import warnings

import numpy as np

from nsplightning.analyses.run import Run
from nsplightning.analyses.section import Result, Section
from nsplightning.datamodules.readers.windows import round_length
from nsplightning.errors import InputError
from nsplightning.evaluation.maps import grid_for, side_of
from nsplightning.evaluation.windows import ending
from nsplightning.events import EventSequence
from nsplightning.prediction.stream import LACKS_VALUES, EventStream, lacking_values
from nsplightning.reporting.atlas import Atlas
from nsplightning.reporting.forecasts import plot_fan
from nsplightning.reporting.maps import plot_forecast_map
from nsplightning.reporting.words import duration

LEVEL, PARTICLES, MOST_PATHS = 0.9, 128, 500
MOST_FILTERED, MOST_FILTERED_IN_SPACE = 20_000, 1000  # events, so that filtering takes seconds
HORIZONS_IN_TEST = 30  # so that most of a backtest's origins were not trained on
HORIZON_EVENTS = (15, 120)  # With fewer, counts are mostly noise; more are slow to simulate.
LATEST_SEQUENCES = 40  # One of these must hold four horizons, for a backtest to have origins.

HTML = """{% set forecast = findings.get("forecast") or findings.get("backtest") %}{% if forecast %}<h2>Forecast</h2>
<p>From the end of {% if forecast.sequence %}the sequence “{{ forecast.sequence }}”{% else %}the data{% endif %}.</p>
{% if forecast.get("lacks") %}<p class="warning">{{ forecast.lacks }}</p>{% endif %}
{{ picture("forecast.png", "The count of events to come, with its intervals") }}
{{ picture("forecast_map.png", "A map of the events that are expected") }}
{% endif %}"""  # noqa: E501


def applies(run: Run) -> bool:
    """Outside a test, `nsp forecast` and `nsp backtest` are given the horizon."""
    return run.model.timed and run.training is not None


def filtered_part(run: Run, log: EventSequence) -> EventSequence:
    """A log's latest events. The earlier ones are history, which triggers and maps see all the same."""
    return ending(log, MOST_FILTERED_IN_SPACE if run.model.spatial else MOST_FILTERED)


def mean_gap(run: Run) -> float:
    """The mean time between two test events."""
    assert run.training is not None
    test = run.training.splits.test
    return sum(window.duration for window in test) / sum(map(len, test))


def horizon_of(run: Run) -> float:
    """A round length that the test period holds many times, with neither few events nor very many."""
    assert run.training is not None
    span, gap = sum(window.duration for window in run.training.splits.test), mean_gap(run)
    wanted = np.clip(span / HORIZONS_IN_TEST, HORIZON_EVENTS[0] * gap, HORIZON_EVENTS[1] * gap)
    most = min(float(wanted), max(sequence.duration for sequence in run.sequences[-LATEST_SEQUENCES:]) / 4)
    if not most > 0:
        raise InputError("The test sequences have no length. Check their start and end.")
    return round_length(most, run.clock)


def compute(run: Run) -> Result:
    model, last, horizon = run.model, run.sequences[-1], horizon_of(run)
    stream = EventStream.from_events(model, filtered_part(run, last), PARTICLES, run.seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", LACKS_VALUES)  # It is said below, and is no fault of the model.
        forecast = stream.forecast(horizon, min(run.most_samples, MOST_PATHS), run.seed)
    forecast, lacks = forecast.unthinned(run.kept_share), lacking_values(model, last.end, last.end + horizon)
    figures = {"forecast.png": plot_fan(last, forecast, LEVEL, run.to_axis, model.time_unit)}
    if model.spatial:
        grid, length = grid_for(last, run.projection), duration(horizon, model.time_unit)
        cells = forecast.expected_counts(cell=side_of(grid), projection=run.projection)["expected"].to_numpy()
        recent = last.window(max(last.end - horizon, last.start), last.end).locations
        assert recent is not None
        texts = f"in the {length} before", f"Where the events of the next {length} are expected"
        maps, atlas = {"Forecast": grid.spread_out(cells)}, Atlas(grid, run.projection)
        figures["forecast_map.png"] = plot_forecast_map(maps, atlas, recent, *texts)
    facts = {"horizon": horizon, "level": LEVEL, "sequence": last.name}
    facts |= {"mean": float(forecast.counts().mean()), "interval": forecast.interval(LEVEL), "lacks": lacks}
    return Result({"forecast": facts}, figures=figures, lines=["", lacks] if lacks else [])


FILES = ("forecast.png", "forecast_map.png")
SECTION = Section(
    "forecast", HTML, compute=compute, applies=applies, files=FILES, optional=True, model="refitted"
)
