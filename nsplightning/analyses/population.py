"""The events' excess over the population and the covariates' effects; or a warning that none was given."""

import math
from typing import Any

import numpy as np
from tabulate import tabulate

from nsplightning.analyses.run import Run, Training
from nsplightning.analyses.scores import outcome
from nsplightning.analyses.section import Result, Section
from nsplightning.evaluation.excess import PRIOR_EVENTS, Excess, excess_of
from nsplightning.events import Raster, Region
from nsplightning.events.weighted_region import WeightedRegion
from nsplightning.model import DNSP
from nsplightning.reporting.maps import plot_excess
from nsplightning.reporting.stored import read_result
from nsplightning.reporting.style import shorten
from nsplightning.reporting.words import distance, number, population_name

HOW_TO_CHECK = (
    "To check, pass the population as --data.offset=FILE, a type that samples it as --data.controls=TYPE, or "
    "what else varies by place as --data.covariates=FILE. What remains then is an excess."
)
CAVEAT_HEADLINE = """{% if findings.get("may_be_population") %}<p class="warning"><b>This may be population.</b> {{ findings.may_be_population }}</p>{% endif %}"""  # noqa: E501
HEADLINE = """{% if findings.get("population") %}<p class="verdict">{{ findings.population.summary }}</p>{% endif %}"""  # noqa: E501
HTML = """{% if findings.get("population") %}{% set found = findings.population %}<h2>{{ found.heading }}</h2>
{{ picture("population.png", "The events over what is expected of each place, and their excess") }}
<p class="note">On the right, red places have more {{ noun }}s than expected, and blue ones fewer. Both counts are smoothed over about {{ found.bandwidth | distance }}, and get {{ PRIOR_EVENTS | int }} more, so that the ratio stays near 1 where little is known.
Chance alone leaves such patches too{{ ", and the whole period is drawn at once" if model.timed }}.{{ " Rings mark the largest clusters." if found.circles }}</p>
{% if found.effects %}<p>What each covariate does{{ ", with the others held fixed" if found.effects | length > 1 }}:</p>
<ul>{% for effect in found.effects.values() %}<li>{{ effect.sentence }}</li>{% endfor %}</ul>
<p class="note">These are associations. Anything else that varies along with a covariate gets its credit.</p>
{% endif %}{% if found.circles %}{{ table(found.circles) }}
<p class="note">A circle holds about 90% of its cluster{{ ", and counts only while that lasted" if model.timed }}. It was drawn after the {{ noun }}s were seen, so its ratio runs high, and is no test.</p>
{% endif %}{% endif %}"""  # noqa: E501


def _caveat(run: Run) -> str | None:
    """Why what the model found may be no more than where people live."""
    population, reasons = run.model.population, []
    if run.training and run.training.choice.get("may_be_population"):
        reasons.append(
            "A smooth map of density predicts unseen points about as well as the clusters do, so they may be "
            "towns, or patches of good ground, and not outbreaks."
        )
    elif run.training and _loses_to_a_map(run.training):
        reasons.append(
            "The points crowd in places, which a smooth map of density predicts better than the model."
        )
    if population and population.source == "trend":
        reasons.append("The rate changes smoothly across the region, as it would if the population did.")
    return " ".join([*reasons, HOW_TO_CHECK]) if reasons else None


def _loses_to_a_map(training: Training) -> bool:
    """Whether the test of a pattern that came with no population has shown that."""
    if training.splits.timed or not training.splits.landscape.is_empty:
        return False
    lead = read_result(training.folder, "metrics").get("filter_minus", {}).get("density_map")
    return bool(lead) and outcome("log_likelihood", lead["log_likelihood"]) == "worse"


def compute_caveat(run: Run) -> Result:
    return Result({"may_be_population": _caveat(run)}, lines=[f"This may be population. {_caveat(run)}"])


def compute(run: Run) -> Result:
    model, resolution = run.model, run.record.get("places", {}).get("resolution", 0.0)
    excess = excess_of(model, run.causes.drawn, run.atlas.grid, resolution)
    assert model.population is not None
    name, effects = population_name(model.population), _effects(model)
    facts: dict[str, Any] = {
        "heading": f"The excess over {name}",
        "summary": _summary(run, name),
        "bandwidth": excess.bandwidth,
        "effects": effects,
        "circles": _circle_rows(run, excess),
    }
    lines = [facts["summary"], *(effect["sentence"] for effect in effects.values())]
    if facts["circles"]:
        lines.append(tabulate(facts["circles"], "keys", disable_numparse=True))
    figure = plot_excess(excess, run.causes.drawn, run.atlas, name, run.kept_share)
    return Result({"population": facts}, figures={"population.png": figure}, lines=lines)


def _summary(run: Run, name: str) -> str:
    model = run.model
    assert model.population is not None
    noun = "events" if model.timed else "points"
    if model.hidden or model.excitation:
        sentences = [f"The model allows for {name}, so its clusters are what remains unexplained."]
    else:
        sentences = [f"The model allows for {name}, and finds no cluster besides."]
    if model.maps or model.running_maps:
        sentences.append(
            "Some places stay above or below what is expected, so the background has a map of its own too."
        )
    if model.hidden and model.population.acts_on == "causes":
        sentences.append(
            "Hidden causes are more frequent where the background is high, and are as large anywhere."
        )
    elif model.hidden:
        sentences.append(f"Hidden causes lie evenly, and have more {noun} where the background is high.")
    return " ".join(sentences)


def _effects(model: DNSP) -> dict[str, dict[str, Any]]:
    """For each covariate, the `log_factor` of the rate for each of its units, and a sentence."""
    population, region = model.population, model.region
    assert population is not None and region is not None
    if population.source == "trend":
        return {}
    effects = {}
    for name, raster in population.covariates.items():
        effect, quoted = population.effects[name], f"“{shorten(name)}”"
        if np.isin(raster.values, (0, 1)).all():
            others = "in the most widespread category" if "=" in name else "where it is 0"
            sentence = (
                f"With {quoted}{'' if '=' in name else ' at 1'}, the rate is {_times(effect)} that {others}."
            )
        else:
            low, high = _usual_range(raster, region)
            if low == high:  # A model that was written by hand may have such a one.
                continue
            step = 10.0 ** math.floor(math.log10((high - low) / 2))
            sentence = (
                f"Each {step:g} more of {quoted} multiplies the rate by {math.exp(effect * step):.3g}. From "
                f"{number(low, 3)} to {number(high, 3)}, which spans most of the region, that makes it "
                f"{_times(effect * (high - low))} as high."
            )
        effects[name] = {"log_factor": effect, "sentence": sentence}
    return effects


def _times(log_factor: float) -> str:
    return f"{number(math.exp(min(log_factor, 700)), 2)} times"


def _usual_range(raster: Raster, region: Region) -> tuple[float, float]:
    """That of the middle nine tenths of the region; or of all cells, if those have one value."""
    areas = WeightedRegion(region, Raster(np.ones(raster.values.shape), raster.bounds)).by_cell
    low, high = np.quantile(raster.values, (0.05, 0.95), weights=areas, method="inverted_cdf").tolist()
    return (low, high) if low < high else (float(raster.values.min()), float(raster.values.max()))


def _circle_rows(run: Run, excess: Excess) -> list[dict[str, str]]:
    return [
        {
            "Cluster": str(circle["cluster"]),
            "Radius": distance(circle["radius"], run.atlas.unit),
            "Observed": f"{circle['observed'] / run.kept_share:,.0f}",
            "Expected": number(circle["expected"] / run.kept_share, 2),
            "Ratio": number(circle["observed"] / circle["expected"], 2) if circle["expected"] else "-",
        }
        for circle in excess.circles.to_dict("records")
    ]


CAVEAT = Section(
    "may_be_population", "", CAVEAT_HEADLINE, compute=compute_caveat, applies=lambda run: bool(_caveat(run))
)
SECTION = Section(
    "population",
    HTML,
    HEADLINE,
    {"PRIOR_EVENTS": PRIOR_EVENTS},
    compute,
    applies=lambda run: run.model.population is not None,
    files=("population.png",),
    model="refitted",
)
