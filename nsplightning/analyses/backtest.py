"""Whether forecasts hold: those of the tested model from rolling origins, beside what happened."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nsplightning.analyses import forecast
from nsplightning.analyses.forecast import LEVEL, MOST_PATHS, PARTICLES, filtered_part, horizon_of, mean_gap
from nsplightning.analyses.run import Run
from nsplightning.analyses.section import Result, Section
from nsplightning.datamodules.readers.clock import in_clock
from nsplightning.evaluation import backtest
from nsplightning.evaluation.backtest import NAIVE
from nsplightning.evaluation.stretches import learned_from
from nsplightning.reporting.forecasts import plot_backtest
from nsplightning.reporting.words import duration, number

ORIGINS = 40
MOST_SIMULATED = 10_000_000  # events over all forecasts, which only a model that runs away reaches
# Simulating an event costs far more in space. So there are fewer paths, and only so many origins as hold
# about EVENTS_IN_SPACE events, whatever the size of the catalog.
MOST_PATHS_IN_SPACE, ORIGINS_IN_SPACE, EVENTS_IN_SPACE = 100, (8, 20), 500
GROUPS = {"no": "Not trained on", "yes": "Trained on", "unknown": "Perhaps trained on"}

HEADLINE = """{% if findings.get("backtest") and "no" in findings.backtest.summaries %}<p class="verdict">{{ sentence(findings.backtest, model.time_unit) }}</p>{% endif %}"""  # noqa: E501
HTML = """{% set backtest = findings.get("backtest") %}{% if backtest %}<h2>Backtest</h2>
<p>A backtest makes such a forecast from earlier times, its origins, and compares it with what happened. Judge by the origins that the model was not trained on.</p>
{{ picture("backtest.png", "Forecasts from rolling origins against the true counts") }}
{{ table(score_rows(backtest.summaries, backtest.level)) }}
<p class="note">CRPS, the continuous ranked probability score, is an error in events that allows for a forecast's spread: lower is better. For a naive forecast, it is the absolute error.
{{ cycle_sentence(backtest.cycle, backtest.summaries, model.time_unit) }}</p>
{% endif %}"""  # noqa: E501


def compute(run: Run) -> Result:
    assert run.training is not None
    model, horizon = run.training.model, horizon_of(run)
    origins, paths = ORIGINS, MOST_PATHS
    if model.spatial:
        origins = int(np.clip(EVENTS_IN_SPACE * mean_gap(run) / horizon, *ORIGINS_IN_SPACE))
        paths = MOST_PATHS_IN_SPACE
    recent, cycle = [filtered_part(run, log) for log in run.sequences], backtest.usual_cycle(model, horizon)
    how = backtest.Rolling(horizon, cycle, LEVEL, PARTICLES, min(run.most_samples, paths), run.seed)
    chosen = backtest.latest_origins(recent, horizon, horizon, run.clock.midnight_before, origins)
    table = backtest.roll_all(model, chosen, how, learned_from(run.training.splits), MOST_SIMULATED)
    summaries = backtest.summarise(table)
    facts: dict[str, Any] = {"horizon": horizon, "cycle": cycle, "level": LEVEL, "sequence": recent[-1].name}
    facts["summaries"] = summaries
    return Result(
        {"backtest": facts},
        {"backtest.csv": in_clock(table, run.clock, "from", "to")},
        {"backtest.png": plot_backtest(table, LEVEL, run.to_axis, model.time_unit)},
        ["", sentence(facts, model.time_unit)] if "no" in summaries else [],
        backtest.warnings_of(table, LEVEL),
    )


def sentence(facts: Mapping[str, Any], unit: str | None) -> str:
    """On the origins that the model was not trained on."""
    unseen = facts["summaries"]["no"]
    complete = [name for name in NAIVE if unseen[name]["origins"] == unseen["origins"]]
    best = min(complete, key=lambda name: unseen[name]["crps"])
    return (
        f"On data that the model had not seen, {unseen['covered']:,} of {unseen['origins']:,} forecasts of "
        f"{duration(facts['horizon'], unit)} held the true count in their {facts['level']:.0%} "
        f"interval. They were off by {number(unseen['absolute_error'], 3)} events on average; the best naive "
        f"forecast, '{NAIVE[best]}', by {number(unseen[best]['crps'], 3)}."
    )


def score_rows(summaries: Mapping[str, Mapping[str, Any]], level: float) -> list[dict[str, str]]:
    """A row for each measure, with a column for each of GROUPS that has origins."""
    rows: dict[str, dict[str, str]] = {}
    for group, scores in summaries.items():
        origins, covered = scores["origins"], scores["covered"]
        cells = {
            "Origins": f"{origins:,}",
            f"{level:.0%} intervals that held": f"{covered:,} ({covered / origins:.0%})",
            "CRPS of the model": number(scores["crps"], 3),
            **{f"CRPS of '{phrase}'": _naive_cell(scores[name], origins) for name, phrase in NAIVE.items()},
            "Absolute error of the model's median": number(scores["absolute_error"], 3),
        }
        for measure, cell in cells.items():
            rows.setdefault(measure, {"": measure})[GROUPS[group]] = cell
    return list(rows.values())


def _naive_cell(naive: Mapping[str, Any], origins: int) -> str:
    theirs, ours = number(naive["crps"], 3), number(naive["model_crps"], 3)
    return theirs if naive["origins"] in (0, origins) else f"{theirs} (model {ours}) on {naive['origins']}"


def cycle_sentence(cycle: float | None, summaries: Mapping[str, Mapping[str, Any]], unit: str | None) -> str:
    if cycle is None:
        return "No cycle is known: `nsp backtest` takes one as --cycle."
    if any(scores["cycle_ago"]["origins"] for scores in summaries.values()):
        return f"A cycle is {duration(cycle, unit)}."
    return f"A cycle is {duration(cycle, unit)}, and the backtest's events do not reach so far back."


HELPERS = {"sentence": sentence, "score_rows": score_rows, "cycle_sentence": cycle_sentence}
FILES = ("backtest.csv", "backtest.png")
SECTION = Section("backtest", HTML, HEADLINE, HELPERS, compute, forecast.applies, FILES, optional=True)
