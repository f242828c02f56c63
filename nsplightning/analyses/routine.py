"""The routine: its level along the log, its seasons, and the effects of holidays and covariates."""

import numpy as np

from nsplightning.analyses.run import Run
from nsplightning.analyses.section import Result, Section
from nsplightning.datamodules.exposure import without_silences
from nsplightning.datamodules.readers.summary import silences_text
from nsplightning.evaluation.stretches import stretches_of
from nsplightning.reporting.effects import covariate_factors, effect_sentences, holiday_factor, level_scale
from nsplightning.reporting.routines import Course, course_of, plot_routine
from nsplightning.reporting.style import shorten
from nsplightning.reporting.words import duration, listed, number

AMBIGUOUS = (
    "The data cannot tell the changing level from slow triggering. It is counted as routine, so if events "
    "do set off others over such long times, the triggered share is too low."
)
EFFECTS_NOTE = (
    "Each effect is with the level and the other factors held fixed, and need not be a cause. What a "
    "covariate changes only slowly may show in the level instead."
)
HEADLINE = """{% if "silences" in data %}<p class="verdict">The log is silent for {{ silences_text(data) }}</p>{% endif %}
{% if findings.get("routine", {}).get("level_may_be_triggering") %}<p class="verdict">{{ AMBIGUOUS }}</p>{% endif %}"""  # noqa: E501
HTML = """{% if findings.get("routine") %}<h2>The routine</h2>
<ul>{% for sentence in findings.routine.sentences %}<li>{{ sentence }}</li>{% endfor %}</ul>
{% if findings.routine.holidays or findings.routine.covariates %}<p class="note">{{ EFFECTS_NOTE }}</p>{% endif %}
{{ picture("routine.png", "The routine's level along the log, and the shapes of its seasons") }}
{% endif %}"""  # noqa: E501


def applies(run: Run) -> bool:
    """Also where all that was given beside the events was left out, which the user must be told."""
    if run.training is None:
        return False
    conditions = run.training.splits.conditions
    return bool(run.model.routines or conditions.holidays or conditions.covariates)


def compute(run: Run) -> Result:
    assert run.training is not None
    model, splits, scale = run.model, without_silences(run.training.splits), level_scale(run.model)
    result, sentences = Result(), [*effect_sentences(model), *_left_out(run)]
    if model.routines:
        log = max(stretches_of(splits, across_gaps=True), key=len).with_history()
        course = course_of(model, log, splits.conditions.gaps, run.kept_share)
        figure = plot_routine(model, course, run.kept_share, run.to_axis, dated=run.clock.is_calendar)
        result.figures["routine.png"] = figure
        sentences.insert(
            0, _level_sentence(run, scale, course) if scale else "The routine's level is steady."
        )
    is_ambiguous = bool(scale and run.training.choice.get("level_may_be_triggering"))
    result.facts["routine"] = {
        "level_scale": scale,
        "level_may_be_triggering": is_ambiguous,
        "holidays": holiday_factor(model),
        "covariates": {each.name: covariate_factors(model, each)[1] for each in model.covariates},
        "sentences": sentences,
    }
    result.lines = ["", *sentences, AMBIGUOUS] if is_ambiguous else ["", *sentences]
    return result


def _level_sentence(run: Run, scale: float, course: Course) -> str:
    per, length = course.unit(run.model)
    levels = length * course.level[np.isfinite(course.level)]
    text = f"The routine has a level that follows the last {duration(scale, run.model.time_unit)} or so."
    if not len(levels):
        return text
    low, high, last = (number(level, 3) for level in (levels.min(), levels.max(), levels[-1]))
    width = duration(course.edges[1] - course.edges[0], run.model.time_unit)
    return f"{text} In means over {width}, it ran from {low} to {high} events per {per}, and ends at {last}."


def _left_out(run: Run) -> list[str]:
    """What was given and is not in the model. Only a search in time alone records that it tried them."""
    assert run.training is not None
    conditions, gains = run.training.splits.conditions, run.training.choice.get("gains", {})
    kept = {covariate.name for covariate in run.model.covariates}
    absent = {f"covariate {s.name}": shorten(s.name) for s in conditions.covariates if s.name not in kept}
    if conditions.holidays and not run.model.has_holidays:
        absent = {"holidays": "holidays"} | absent
    sentences = []
    if tried := [name for key, name in absent.items() if key in gains]:
        sentences.append(f"Tried and left out, for no clear gain on unseen events: {listed(tried)}.")
    if others := [name for key, name in absent.items() if key not in gains]:
        sentences.append(
            f"Left out: {listed(others)}. A run keeps one only if it searches for its parts, the log does "
            "not just fade, and the values vary within training and clearly help."
        )
    return sentences


HELPERS = {"silences_text": silences_text, "AMBIGUOUS": AMBIGUOUS, "EFFECTS_NOTE": EFFECTS_NOTE}
SECTION = Section("routine", HTML, HEADLINE, HELPERS, compute, applies, ("routine.png",), model="refitted")
