"""Whether forecasts hold: those of the tested model from rolling origins, beside what happened."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nsplightning.analyses import forecast
from nsplightning.analyses.forecast import LEVEL, MOST_PATHS, PARTICLES, filtered_part, horizon_of, mean_gap
from nsplightning.analyses.run import Run
from nsplightning.analyses.section import Result, Section
from nsplightning.datamodules.readers.clock import in_clock
from nsplightning.datamodules.readers.counts import recorded_counts
from nsplightning.evaluation import backtest
from nsplightning.evaluation.backtest import OTHERS
from nsplightning.evaluation.stretches import learned_from, stretches_of
from nsplightning.evaluation.tally import Tally
from nsplightning.model import DNSP
from nsplightning.reporting.forecasts import plot_backtest
from nsplightning.reporting.words import duration, number

ORIGINS = 40
MOST_SIMULATED = 10_000_000  # events over all forecasts, which only a model that runs away reaches
# Simulating an event costs far more in space. So there are fewer paths, and only so many origins as hold
# about EVENTS_IN_SPACE events, whatever the size of the catalog.
MOST_PATHS_IN_SPACE, ORIGINS_IN_SPACE, EVENTS_IN_SPACE = 100, (8, 20), 500
GROUPS = {"no": "Not trained on", "yes": "Trained on", "unknown": "Perhaps trained on"}

HEADLINE = """{% if findings.get("backtest") and "no" in findings.backtest.summaries %}<p class="verdict">{{ sentence(findings.backtest, model.time_unit) }}{{ " Only the model saw the covariates, as they turned out." if model.covariates }}</p>{% endif %}"""  # noqa: E501
HTML = """{% set backtest = findings.get("backtest") %}{% if backtest %}<h2>Backtest</h2>
<p>A backtest makes such a forecast from earlier times, its origins, and compares it with what happened. Judge by the origins that the model was not trained on.</p>
{{ picture("backtest.png", "Forecasts from rolling origins against the true counts") }}
{{ table(score_rows(backtest.summaries, backtest.level)) }}
<p class="note">CRPS, the continuous ranked probability score, is an error in events that allows for a forecast's spread: lower is better. For a forecast that only repeats a count, it is the absolute error.
{{ cycle_sentence(backtest.cycle, backtest.summaries, model.time_unit) }} {{ backtest.get("notes", []) | join(" ") }}</p>
{% endif %}"""  # noqa: E501


def compute(run: Run) -> Result:
    assert run.training is not None
    model, horizon = run.training.model, horizon_of(run)
    origins, paths = ORIGINS, MOST_PATHS
    if model.spatial:
        origins = int(np.clip(EVENTS_IN_SPACE * mean_gap(run) / horizon, *ORIGINS_IN_SPACE))
        paths = MOST_PATHS_IN_SPACE
    splits, cycle = run.training.splits, backtest.usual_cycle(model, horizon)
    recent = [filtered_part(run, log) for log in stretches_of(splits, across_gaps=True)]
    tally = tally_of(splits.record)
    how = backtest.Rolling(horizon, cycle, LEVEL, PARTICLES, min(run.most_samples, paths), run.seed, tally)
    chosen = backtest.latest_origins(recent, horizon, horizon, run.clock.midnight_before, origins, tally.gaps)
    table = backtest.roll_all(model, chosen, how, learned_from(splits), MOST_SIMULATED)
    summaries = backtest.summarise(table)
    facts: dict[str, Any] = {"horizon": horizon, "cycle": cycle, "level": LEVEL, "sequence": recent[-1].name}
    facts |= {"summaries": summaries, "notes": notes_on(model, tally)}
    return Result(
        {"backtest": facts},
        {"backtest.csv": in_clock(table, run.clock, "from", "to")},
        {"backtest.png": plot_backtest(table, LEVEL, run.to_axis, model.time_unit)},
        ["", sentence(facts, model.time_unit), *facts["notes"]] if "no" in summaries else [],
        backtest.warnings_of(table, LEVEL),
    )


def tally_of(record: Mapping[str, Any]) -> Tally:
    """With the declared gaps alone: to skip a silence would flatter the forecasts."""
    return Tally(record.get("gaps", []), record.get("kept_share", 1.0), recorded_counts(record))


def notes_on(model: DNSP, tally: Tally) -> list[str]:
    """What a reader must know to judge the scores."""
    notes = []
    if model.covariates:
        notes.append(
            "The model's forecasts saw the covariates' values as they turned out, and the simpler ones did "
            "not. A true forecast knows them less well."
        )
    if len(tally.gaps):
        notes.append("An origin is skipped if its horizon touches a gap in the recording.")
    if tally.kept_share < 1 and tally.bins is not None:
        notes.append("The true counts are the file's own, all of which the simpler forecasts saw.")
    return notes


def sentence(facts: Mapping[str, Any], unit: str | None) -> str:
    """On the origins that the model was not trained on."""
    unseen = facts["summaries"]["no"]
    coverage = (
        f"On data that the model had not seen, {unseen['covered']:,} of {unseen['origins']:,} forecasts of "
        f"{duration(facts['horizon'], unit)} held the true count in their {facts['level']:.0%} "
        f"interval. They were off by {number(unseen['absolute_error'], 3)} events on average."
    )
    return f"{coverage} {standing(unseen)}".strip()


def standing(scores: Mapping[str, Any]) -> str:
    """The model's CRPS beside that of the simpler forecast that does best against it, win or lose."""
    others = {
        name: scores[name]
        for name in OTHERS
        if 2 * scores.get(name, {}).get("origins", 0) > scores["origins"]
    }
    if not others:
        return ""
    best = min(others, key=lambda name: others[name]["crps"] - others[name]["model_crps"])
    theirs, ours = others[best]["crps"], others[best]["model_crps"]
    if theirs < ours:
        outcome = f"loses to '{OTHERS[best]}'"
    else:
        outcome = f"is ahead of every simpler forecast, of which '{OTHERS[best]}' is the best"
    return f"By CRPS, the model {outcome}: {number(ours, 3)} against {number(theirs, 3)}."


def score_rows(summaries: Mapping[str, Mapping[str, Any]], level: float) -> list[dict[str, str]]:
    """A row for each measure, with a column for each of GROUPS that has origins."""
    rows: dict[str, dict[str, str]] = {}
    for group, scores in summaries.items():
        origins, covered = scores["origins"], scores["covered"]
        cells = {
            "Origins": f"{origins:,}",
            f"{level:.0%} intervals that held": f"{covered:,} ({covered / origins:.0%})",
            "CRPS of the model": number(scores["crps"], 3),
            **{
                f"CRPS of '{OTHERS[name]}'": _other_cell(scores[name], origins)
                for name in OTHERS
                if name in scores
            },
            "Absolute error of the model's median": number(scores["absolute_error"], 3),
        }
        for measure, cell in cells.items():
            rows.setdefault(measure, {"": measure})[GROUPS[group]] = cell
    return list(rows.values())


def _other_cell(other: Mapping[str, Any], origins: int) -> str:
    theirs, ours = number(other["crps"], 3), number(other["model_crps"], 3)
    return theirs if other["origins"] in (0, origins) else f"{theirs} (model {ours}) on {other['origins']}"


def cycle_sentence(cycle: float | None, summaries: Mapping[str, Mapping[str, Any]], unit: str | None) -> str:
    if cycle is None:
        return "No cycle is known: `nsp backtest` takes one as --cycle."
    if any(scores["cycle_ago"]["origins"] for scores in summaries.values()):
        return f"A cycle is {duration(cycle, unit)}."
    return f"A cycle is {duration(cycle, unit)}, and the backtest's events do not reach so far back."


HELPERS = {"sentence": sentence, "score_rows": score_rows, "cycle_sentence": cycle_sentence}
FILES = ("backtest.csv", "backtest.png")
SECTION = Section(
    "backtest", HTML, HEADLINE, HELPERS, compute, forecast.applies, FILES, optional=True, model="tested"
)
