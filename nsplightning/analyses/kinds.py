"""The kinds of hidden cause: each one's members, delays and widths, and when it occurred."""

import pandas as pd

from nsplightning.analyses.run import Run
from nsplightning.analyses.section import Result, Section
from nsplightning.model import DNSP
from nsplightning.reporting.kinds import plot_raster, plot_templates, templates_of
from nsplightning.reporting.style import shorten
from nsplightning.reporting.words import counted, duration, listed, number

FEWEST_TYPES = 4  # With fewer, the table of delays says it all.
MOST_NAMED = 4

HEADLINE = """{% for line in findings.get("kinds_in_words", []) %}<p>{{ line }}</p>{% endfor %}"""
HTML = """{% if findings.get("kinds") %}<h2>Kinds of cause</h2>
<p>Each kind of hidden cause sets off its own types, each after its own delay. A type may belong to several kinds.
Delays count from the cause, whose time is known only up to a shift. <code>templates.csv</code> in the run's folder has every member.</p>
{{ table(findings.kinds) }}
{{ picture("raster.png", "The events, with their types sorted by kind and delay, and when each kind occurred") }}
<p class="note">A kind's rows show all events of its members, and in colour those that it likely caused. The causes are one sample of the posterior.</p>
{{ picture("templates.png", "Each kind's members, with their delays, widths and sizes") }}
{% endif %}"""  # noqa: E501


def applies(run: Run) -> bool:
    model = run.model
    return bool(model.timed and not model.spatial and model.hidden) and len(model.observed) >= FEWEST_TYPES


def compute(run: Run) -> Result:
    model, templates = run.model, templates_of(run.model)
    members = templates[templates["type"].isin(model.observed)]
    # A node with one type, as in the paper's second layer, is no kind.
    members = members[members.groupby("node")["type"].transform("size") > 1]
    if members.empty:
        return Result(tables={"templates.csv": templates})
    occurrences, rows = run.causes.hidden["node"].value_counts(), []
    for node, kind in members.groupby("node", sort=False):
        first, last = (kind["delay"] - kind["width"]).min(), (kind["delay"] + kind["width"]).max()
        rows.append(
            {
                "Kind": shorten(str(node)),
                "Occurred": f"{occurrences.get(node, 0):,}",
                "Members": str(len(kind)),
                "Events for each cause": number(kind["size"].sum(), 3),
                "Lasts": duration(last - first, model.time_unit),
                "Usual width": duration(kind["width"].median(), model.time_unit),
                "Begins with": ", ".join(map(shorten, kind["type"][:MOST_NAMED])),
            }
        )
    lines = _sentences(model, templates, list(members["node"].unique()))
    figures = {
        "raster.png": plot_raster(model, members, run.causes.drawn, run.to_axis),
        "templates.png": plot_templates(members, model.time_unit),
    }
    return Result({"kinds": rows, "kinds_in_words": lines}, {"templates.csv": templates}, figures, lines)


def _sentences(model: DNSP, templates: pd.DataFrame, kinds: list[str]) -> list[str]:
    """How many kinds there are, and any order in which a higher cause sets them off."""
    sizes = listed([str((templates["node"] == node).sum()) for node in kinds])
    lines = [f"The model has {counted(len(kinds), 'kind')} of hidden cause, with {sizes} member types."]
    for node, order in templates[templates["type"].isin(kinds)].groupby("node", sort=False):
        steps = [
            f"{kind} after {duration(lag, model.time_unit)}" for kind, lag in order[["type", "delay"]].values
        ]
        if len(steps) > 1:
            lines.append(f"They come in order: “{node}” sets off {listed(steps)}.")
    return lines


SECTION = Section(
    "kinds",
    HTML,
    HEADLINE,
    compute=compute,
    applies=applies,
    files=("templates.csv", "raster.png", "templates.png"),
    model="refitted",
)
