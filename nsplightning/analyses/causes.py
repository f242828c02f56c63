"""The causes of the events: the share of each kind, and the largest clusters."""

from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup
from tabulate import tabulate

from nsplightning.analyses.run import Run
from nsplightning.analyses.section import Result, Section
from nsplightning.evaluation.explanation import MOST_CLUSTERS, cause_chances, incidents, is_likely, sizeable
from nsplightning.model.moments import Moments
from nsplightning.reporting.maps import plot_map
from nsplightning.reporting.style import shorten
from nsplightning.reporting.timeline import plot_timeline
from nsplightning.reporting.words import (
    distance,
    duration,
    moments,
    percent,
    population_name,
    thinning_sentence,
)

CLUSTERS_NOTE = (
    "Events are those more likely than not to share the cause, and certainty is their mean chance of it. "
    "Doubtful ones fit no other cluster better."
)
HEADLINE = """{% if findings.get("shares") %}<div class="shares">{% if model.timed %}
<p><b>{{ findings.shares.routine | percent }} routine</b>{{ interval(findings, "routine") }} They follow the usual rate, with any level, cycle, trend or rhythm that it has.</p>
<p class="triggered"><b>{{ findings.shares.triggered | percent }} triggered</b>{{ interval(findings, "triggered") }} An earlier event in the data set them off.</p>
<p class="hidden"><b>{{ findings.shares.hidden | percent }} hidden causes</b>{{ interval(findings, "hidden") }} Something that is not in the data set them off.</p>
{% else %}
<p><b>{{ findings.shares.routine | percent }} background</b>{{ interval(findings, "routine") }} They {{ "follow " ~ population_name(model.population) if model.population else "lie anywhere" }}, whatever the other points do.</p>
<p class="hidden"><b>{{ findings.shares.hidden | percent }} clustered</b>{{ interval(findings, "hidden") }} They lie round a hidden cause: something that is not in the data, such as a parent tree or a patch of good soil.</p>
{% endif %}</div>
{% if findings.get("trend_share") %}<p class="note">{{ trend_sentence(findings.trend_share) }}</p>{% endif %}
{% if findings.events_examined < findings.events %}<p class="note">These shares and the clusters below are of {{ findings.events_examined | counted(noun) }},
{% if not model.spatial %}spread evenly over the data{% elif model.timed %}the latest of their sequences{% else %}from the middles of their patterns{% endif %}. <code>nsp explain</code> examines all.</p>{% endif %}
{% endif %}"""  # noqa: E501
HTML = """{% if findings.get("shares") %}{% if model.spatial %}<h2>Maps</h2>
{% if findings.events_drawn < findings.events_examined %}<p>These are of the sequence with the most events. <code>nsp explain --plot NAME</code> draws another.</p>{% endif %}
{{ picture("map.png", "The events by cluster, their causes, and the background") }}
<p class="note">The line is the region's outline. The numbers are those of the largest clusters, at their causes.</p>
{% endif %}{% if model.timed %}<h2>Timeline</h2>
{% if findings.sequences > 1 and not dated %}<p>The {{ findings.sequences | counted("sequence") }} are drawn together, on one clock.</p>{% endif %}
{{ picture("timeline.png", "All the events over time, by their cause, and the clusters") }}
{% endif %}<h2>The largest clusters</h2>
{% if findings.largest_clusters %}
<p>A cluster is a set of events with one cause. Found: {{ "{:,}".format(findings.clusters.hidden) }} with a hidden cause{% if findings.clusters.observed %}, and {{ "{:,}".format(findings.clusters.observed) }} that an event in the data began{% endif %}.
{{ CLUSTERS_NOTE }} <code>clusters.csv</code> in the run's folder lists them all.</p>
{{ table(findings.largest_clusters) }}
{% else %}<p>No clear cluster was found: {{ "no four" if model.timed and not model.spatial else "no two" }} events are likely to share a cause.</p>{% endif %}
{% endif %}"""  # noqa: E501


def compute(run: Run) -> Result:
    events, clusters = run.causes.events, run.causes.clusters
    shares, begun_by = cause_chances(events).mean().to_dict(), _worth_showing(run)["cause"]
    facts: dict[str, Any] = {
        "sequences": len(run.sequences),
        "events": sum(map(len, run.sequences)),
        "events_examined": len(events),
        "shares": shares,
        "trend_share": min(_fading_count(run) / len(events), shares["routine"]),
        "clusters": {cause: int(begun_by.eq(cause).sum()) for cause in ("hidden", "observed")},
        "largest_clusters": _largest_clusters(run),
    }
    result = Result(facts, {"clusters.csv": run.as_in_file(clusters)}, lines=_lines(facts, run))
    if run.model.spatial:
        facts["events_drawn"], named = len(run.drawn), len(run.sequences) > 1
        result.figures["map.png"] = plot_map(run.model, run.causes.drawn, run.atlas, named=named)
    if run.model.timed and run.training:  # `nsp explain` draws the one sequence that it is asked for.
        timeline = plot_timeline(
            run.sequences, events, clusters, run.to_axis, run.model.time_unit, run.backdrop
        )
        result.figures["timeline.png"] = timeline
    return result


def _worth_showing(run: Run) -> pd.DataFrame:
    """In space, even a pair is no coincidence."""
    return (incidents if run.model.spatial else sizeable)(run.causes.clusters)


def _fading_count(run: Run) -> float:
    """The examined events that the model puts down to terms which fall all the time, as an aftermath does."""
    count = 0.0
    for events in run.examined:
        start, leads = Moments.at_start(events, run.model.observed), np.linspace(0, events.duration, 16)
        area = events.region.area if run.model.spatial and events.region else 1.0
        for term in run.model.terms:
            may_fade = not (term.period or term.follows_events or term.memory)
            if may_fade and (np.diff(term.rate(start, leads)) < 0).all():
                count += area * float(term.integral(start, leads[-1:])[0])
    return count


def _largest_clusters(run: Run) -> list[dict[str, str]]:
    """Rows of text, by heading. They describe a cluster's likely events, and only count its others."""
    model, events, largest = run.model, run.causes.events, _worth_showing(run).head(MOST_CLUSTERS)
    likely, beginnings, rows = events[is_likely(events)], moments(largest["first_event"], run.to_axis), []
    several = {key: events[key].nunique() > 1 for key in ("sequence", "type")}
    for cluster, began in zip(largest.to_dict("records"), beginnings, strict=True):
        members, row = likely[likely["cluster"] == cluster["cluster"]], {"Cluster": str(cluster["cluster"])}
        if model.spatial:
            (place,) = run.atlas.names(pd.DataFrame([cluster]))
            row["Longitude, latitude" if run.atlas.is_geographic else "x, y"] = place
            radii = np.hypot(members["x"] - cluster["x"], members["y"] - cluster["y"])
            row["90% within"] = distance(np.quantile(radii, 0.9), run.atlas.unit)
        if several["sequence"]:
            row["Sequence" if model.timed else "Pattern"] = shorten(cluster["sequence"])
        if model.timed:
            row["First event"] = began
            row["Lasted"] = duration(cluster["last_event"] - cluster["first_event"], model.time_unit)
            row["Cause"] = "hidden" if cluster["cause"] == "hidden" else "an event"
        row["Events" if model.timed else "Points"] = f"{len(members) / run.kept_share:,.0f}"
        row["Certainty"] = f"{members['cluster_probability'].mean():.0%}"
        row["Doubtful"] = f"{(cluster['events'] - len(members)) / run.kept_share:,.0f}"
        if several["type"]:
            types = members["type"].value_counts(normalize=True)
            row["Mostly"] = f"{shorten(types.index[0])} ({types.iloc[0]:.0%})"
        if "magnitude" in events and events["magnitude"].notna().any():
            magnitude = members["magnitude"].max()
            row["Largest"] = "-" if np.isnan(magnitude) else f"M{magnitude:.1f}"
        rows.append(row)
    return rows


def _lines(facts: dict[str, Any], run: Run) -> list[str]:
    routine, triggered, hidden = (percent(facts["shares"][key]) for key in ("routine", "triggered", "hidden"))
    if run.model.timed:
        lines = [
            f"Of the events, {routine} are routine, {triggered} are triggered by earlier events, "
            f"and {hidden} are due to hidden causes."
        ]
    else:
        lines = [f"Of the points, {hidden} cluster round hidden causes, and {routine} are background."]
    if run.kept_share < 1:
        lines.append(thinning_sentence(run.kept_share))
    if facts["trend_share"]:
        lines.append(trend_sentence(facts["trend_share"]))
    if not facts["largest_clusters"]:
        return [*lines, "No clear cluster was found."]
    table = tabulate(facts["largest_clusters"], "keys", disable_numparse=True)
    return [*lines, "The largest clusters:", table, CLUSTERS_NOTE]


def trend_sentence(share: float) -> str:
    return (
        f"Routine includes a fading trend, which makes about {share:.0%} of all events. "
        "It may be the aftermath of something that came before the log began."
    )


def interval(findings: dict[str, Any], share: str) -> Markup:
    text = findings.get("parameters", {}).get("shares", {}).get(share)
    return Markup("<small>90% interval: {}</small><br>").format(text) if text else Markup()


HELPERS = {
    "population_name": population_name,
    "trend_sentence": trend_sentence,
    "interval": interval,
    "CLUSTERS_NOTE": CLUSTERS_NOTE,
}
SECTION = Section(
    "causes",
    HTML,
    HEADLINE,
    HELPERS,
    compute,
    files=("clusters.csv", "map.png", "timeline.png"),
    model="refitted",
)
