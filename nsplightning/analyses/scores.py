"""The scores of the model and the baselines: as metrics.json holds them, as tables and as a sentence."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
from markupsafe import Markup
from scipy import stats
from tabulate import tabulate

from nsplightning.analyses.section import Section
from nsplightning.evaluation.diagnostics import METRICS, Interval, paired_interval, score_interval
from nsplightning.model import DNSP
from nsplightning.reporting.budget import Point
from nsplightning.reporting.stored import FORMAT_VERSION, strict_json
from nsplightning.reporting.words import everyday_unit, listed, method_name, metric_name, number

RIVALS = ("poisson", "hawkes", "uniform", "population", "density_map", "spacetime_hawkes", "etas")
SCORES_IN_SPACE = {
    "log_likelihood": "Log-likelihood",
    "log_likelihood_time": "In time",
    "log_likelihood_space": "In space",
}
MEANINGS = {
    "filter": "the model, by a particle filter",
    "adf": "the model, by a quick filter with no particles (assumed-density filtering)",
    "mcmc": "the model, by Markov chain Monte Carlo",
    "unsp": "the model, by an upward Neyman-Scott process that approximates the posterior",
    "usap": "the model, by an upward self-attention process that does the same",
    "constant": "always the mean gap",
    "poisson": "a steady rate",
    "hawkes": "events that trigger each other",
    "thp": "the transformer Hawkes process",
    "sahp": "the self-attentive Hawkes process",
    "nhp": "the neural Hawkes process",
    "mtpp": "a Gaussian process on the counts of recent events",
    "uniform": "a Poisson process, with one rate everywhere",
    "population": "independent events that follow the population and the covariates",
    "density_map": "a kernel density map, with its bandwidth chosen on the validation events",
    "spacetime_hawkes": "events that trigger others nearby, with one delay and one spread",
    "etas": "the usual model of aftershocks, with no map of its own",
    "etas_with_map": "ETAS, with a learned map as its background",
}
MODEL_IN_SPACE_TIME = "the model, given all earlier events"
MODEL_OF_PATTERNS = (
    "the model's posterior mean intensity, by MCMC given the training points; no filter is run"
)

HEADLINE = """{% if metrics %}<p class="verdict">{{ verdict(metrics) }}</p>{% endif %}"""
HTML = """{% if metrics %}<h2>Scores</h2>
<p>{% if not model.spatial %}Each of {{ metrics.predictions | counted("test event") }} is predicted from the events before it{{ ", given that it falls inside its window" if metrics.within_window }}.
RMSE is the root mean squared error of its predicted time, and lower is better. {{ "Accuracy is the share of types that were predicted rightly." if data.types | length > 1 }}
{% elif model.timed %}Each of {{ metrics.predictions | counted("test event") }} is scored from the events before it. The part in time is for when it came and its type, and the part in space is for where.
{% else %}Each method maps the intensity from the training points, and is scored on {{ metrics.predictions | counted("test point") }}: by the log of the whole pattern's intensity at each, less the number of test points that it expected for each that came.
{% endif %}Log-likelihood is in {{ metrics.get("units", "nats") }}, and higher is better. Brackets hold 95% intervals.</p>
{{ table(score_rows(metrics, intervals=model.timed)) }}
<p class="note">{% for method, row in metrics.methods.items() %}{{ row_name(method, metrics) }}: {{ row.get("label", MEANINGS[method]) }}. {% endfor %}
{% if metrics.get("whole_plane") %}As in the EarthquakeNPP benchmark, triggered events that would fall outside the region count against a model too.{% endif %}</p>
{% if metrics.filter_minus %}<p>Differences on the same events are more certain than the scores themselves:</p>
{{ table(lead_rows(metrics)) }}{% endif %}
{{ picture("curves.png", "Each method's scores against the time that it took") }}
{% endif %}"""  # noqa: E501


def _scores_in(*tables: pd.DataFrame) -> list[str]:
    """The scores that all these tables of predictions have the columns for."""
    columns = {"rmse": "predicted_time", "accuracy": "predicted_type"} | {key: key for key in SCORES_IN_SPACE}
    return [score for score, column in columns.items() if all(column in table for table in tables)]


def _as_metric(table: pd.DataFrame, score: str) -> tuple[pd.DataFrame, str]:
    """A table and a metric as the bootstrap knows them. A pattern's points all have the time 0."""
    if score not in SCORES_IN_SPACE:
        return table, score
    return table.assign(log_likelihood=table[score], time=table.get("time", 0.0)), "log_likelihood"


def difference(ours: pd.DataFrame, theirs: pd.DataFrame, score: str, seed: int) -> Interval:
    """Our score minus theirs, with its paired 95% interval."""
    if "log_intensity" not in ours:
        return paired_interval(_as_metric(ours, score)[0], *_as_metric(theirs, score), seed=seed)
    # Given a pattern's training points, its test points are Poisson: a sum's variance is its sum of squares.
    lead, gains = (ours[score] - theirs[score]).mean(), ours["log_intensity"] - theirs["log_intensity"]
    margin = stats.norm.ppf(0.975) * math.sqrt((gains**2).sum()) / len(gains)
    return Interval(*map(float, (lead, lead - margin, lead + margin)))


def units_text(model: DNSP, space_unit: str | None) -> str:
    """What a log-likelihood in space is measured in."""
    places, times = (unit or "the data's own unit" for unit in (space_unit, model.time_unit))
    if model.timed:
        return f"nats an event, with times in {times} and places in {places}"
    return f"nats a point, with places in {places}"


def summarise(
    points: Mapping[str, Point], model: DNSP, space_unit: str | None, seed: int, **facts: Any
) -> dict[str, Any]:
    """The contents of metrics.json, from each method's final predictions of the same events."""
    facts = {"time_unit": model.time_unit, "types": len(model.observed), **facts}
    methods, leads = {}, {}
    for name, point in points.items():
        table = point.predictions
        intervals = {key: score_interval(*_as_metric(table, key), seed=seed) for key in _scores_in(table)}
        row: dict[str, Any] = {} if point.samples is None else {"samples": point.samples}
        row |= {score: interval.estimate for score, interval in intervals.items()}
        row |= {"seconds": point.seconds, "intervals": {key: ends[1:] for key, ends in intervals.items()}}
        methods[name] = row | {"label": MEANINGS[name]}
        if point.samples is None and (filtered := points.get("filter") or points.get("adf")):
            ours = filtered.predictions
            leads[name] = {
                key: difference(ours, table, key, seed)._asdict() for key in _scores_in(ours, table)
            }
    if model.spatial:
        methods["filter"]["label"] = MODEL_IN_SPACE_TIME if model.timed else MODEL_OF_PATTERNS
        if facts.get("scored_by") == "adf":
            methods["filter"]["label"] += ", by assumed-density filtering"
        facts |= {"space_unit": space_unit, "units": units_text(model, space_unit)}
        facts["whole_plane"] = model.whole_plane
    warnings = [warning for point in points.values() for warning in point.warnings]
    content = {"predictions": len(table), "methods": methods, "filter_minus": leads, "warnings": warnings}
    return strict_json({"format_version": FORMAT_VERSION, **facts, **content})


def columns_of(metrics: Mapping[str, Any]) -> dict[str, tuple[str, float]]:
    """The scores worth showing, each with its heading and what to divide it by. One type has no accuracy."""
    if "space_unit" in metrics:
        return {
            key: (name, 1.0) for key, name in SCORES_IN_SPACE.items() if key in metrics["methods"]["filter"]
        }
    unit, length = everyday_unit(metrics["methods"]["constant"]["rmse"] or 0.0, metrics["time_unit"])
    shown = [metric for metric in METRICS if metric != "accuracy" or metrics.get("types") != 1]
    return {metric: (metric_name(metric, unit), length if metric == "rmse" else 1.0) for metric in shown}


def row_name(method: str, metrics: Mapping[str, Any]) -> str:
    """In space, the model is scored in one way only."""
    return "Model" if method == "filter" and "space_unit" in metrics else method_name(method)


def _score_text(score: str, value: float | None, per: float) -> str:
    """A log-likelihood has no natural zero, so it has decimals where others have significant digits."""
    return f"{value:.3f}" if score in SCORES_IN_SPACE and value is not None else number(value, per=per)


def score_rows(metrics: Mapping[str, Any], *, intervals: bool = False) -> list[dict[str, str]]:
    """A row for each method, and for each score that a benchmark has published. `intervals` are HTML."""
    named = {row_name(method, metrics): scores for method, scores in metrics["methods"].items()}
    named |= {f"{method_name(key)}, as published": row for key, row in metrics.get("published", {}).items()}
    rows = []
    for name, scores in named.items():
        row = {"Method": name, "Samples": str(scores.get("samples", "-"))}
        for key, (heading, per) in columns_of(metrics).items():
            row[heading] = _score_text(key, scores.get(key), per)
            if intervals and key in scores.get("intervals", {}):
                ends = (_score_text(key, end, per) for end in scores["intervals"][key])
                row[heading] = Markup("{} <small>[{}, {}]</small>").format(row[heading], *ends)
        rows.append(row | {"Seconds": number(scores.get("seconds"), 3)})
    return rows


def lead_rows(metrics: Mapping[str, Any]) -> list[dict[str, str]]:
    """The model's lead over each baseline in each score, as HTML."""
    rows = []
    for method, leads in metrics["filter_minus"].items():
        row = {f"{row_name('filter', metrics)} minus": method_name(method)}
        for key, (heading, per) in columns_of(metrics).items():
            row[heading] = "-"
            if key in leads:
                values = (number(leads[key][field], 3, per) for field in Interval._fields)
                row[heading] = Markup("{} <small>[{}, {}] {}</small>").format(
                    *values, outcome(key, leads[key])
                )
        rows.append(row)
    return rows


def results_table(metrics: Mapping[str, Any]) -> str:
    """The contents of metrics.json for a terminal."""
    rows, units = score_rows(metrics), f", in {metrics['units']}" if "units" in metrics else ""
    for row, method in zip(rows, metrics["methods"], strict=False):
        lead = metrics["filter_minus"].get(method, {}).get("log_likelihood")
        if lead and "space_unit" in metrics:  # In time, the other scores leave no room for it.
            row["Model minus this"] = "{} [{}, {}]".format(*(number(value, 3) for value in lead.values()))
    table = tabulate(rows, "keys", disable_numparse=True, stralign="right", colalign=["left"])
    return f"{metrics['predictions']:,} test events{units}\n{table}\n{verdict(metrics)}"


def outcome(metric: str, difference: Mapping[str, float | None]) -> str:
    """Whether a paired difference shows the model "better" or "worse", "level", or is "unknown"."""
    low, high = difference["low"], difference["high"]
    if low is None or high is None:
        return "unknown"
    if low <= 0 <= high:
        return "level"
    return "better" if (low > 0) != (metric == "rmse") else "worse"


def verdict(metrics: Mapping[str, Any]) -> str:
    """Whether the model beats the baselines: by likelihood, or by RMSE if no baseline has a likelihood."""
    paired = metrics["filter_minus"]
    if not paired:
        return "The model was not compared with a baseline: that takes the method 'filter' and a baseline."
    metric = "log_likelihood" if any("log_likelihood" in row for row in paired.values()) else "rmse"
    outcomes = {name: outcome(metric, row[metric]) for name, row in paired.items() if metric in row}
    phrases = {
        "better": "beats {}",
        "level": "cannot be told apart from {}",
        "worse": "is worse than {}",
        "unknown": "could not be compared with {} (too few events, or a score that is not finite)",
    }
    clauses = []
    for kind, phrase in phrases.items():
        if names := [method_name(name) for name, result in outcomes.items() if result == kind]:
            clauses.append(phrase.format(listed(names).replace("Constant", "the constant")))
    measure = "RMSE" if metric == "rmse" else "log-likelihood"
    return f"In test {measure}, the model {', and '.join(clauses)}."


def is_beaten(metrics: Mapping[str, Any]) -> bool:
    """Whether a classical baseline has a clearly higher likelihood."""
    rows = [metrics.get("filter_minus", {}).get(name) for name in RIVALS]
    return any(outcome("log_likelihood", row["log_likelihood"]) == "worse" for row in rows if row)


HELPERS = {helper.__name__: helper for helper in (verdict, score_rows, lead_rows, row_name)}
SECTION = Section("scores", HTML, HEADLINE, HELPERS | {"MEANINGS": MEANINGS}, model="tested")
