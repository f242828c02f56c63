"""What was unusual: the stretches with far more or far fewer events than the routine expects."""

from typing import Any

import pandas as pd
from tabulate import tabulate

from nsplightning.analyses.run import Run
from nsplightning.analyses.section import Result, Section
from nsplightning.datamodules.readers.clock import in_clock
from nsplightning.datamodules.readers.geojson import as_in_file
from nsplightning.evaluation.explanation import FEWEST_CLUSTER_EVENTS
from nsplightning.inference.declustering.clusters import BACKGROUND
from nsplightning.reporting.episodes import MOST_EPISODES, leading_episodes, plot_episodes
from nsplightning.reporting.style import shorten
from nsplightning.reporting.words import counted, duration, moments

MOST_CLUSTERS = 5  # that an episode names
NOTE = (
    "The score is in standard deviations of the log's own variation over so long a time. "
    "A routine log of this length would have one so high by chance as often as is shown, "
    "or more often if its events set off others."
)
HEADLINE = (
    """{% if findings.get("episodes") %}<p class="verdict">{{ findings.episodes.summary }}</p>{% endif %}"""
)
HTML = """{% if findings.get("episodes") and findings.episodes.largest %}<h2>Episodes</h2>
<p>An episode is a stretch with far more events than the routine expects (high), or far fewer (low).
<code>episodes.csv</code> in the run's folder lists them all, the most unusual first.
{% if findings.episodes.get("parts") %}Lesser ones just before or after an episode are counted beside it,
and its events do not include theirs.{% endif %}</p>
{{ table(findings.episodes.largest) }}
<p class="note">{{ NOTE }}</p>
{{ picture("episodes.png", "The counts round the most unusual episodes, and what the routine expects") }}
{% endif %}"""


def compute(run: Run) -> Result:
    logs, table = run.episodes.logs, run.episodes.table
    table = table.assign(clusters=[_clusters_of(run, episode) for episode in table.itertuples()])
    rows = _largest(run, table)
    leading = table.loc[table["part_of"].isna(), "direction"]
    facts: dict[str, Any] = {side: int(leading.eq(side).sum()) for side in ("high", "low")}
    facts["parts"] = len(table) - len(leading)
    facts |= {"summary": _summary(run, facts, rows), "largest": rows}
    table.insert(0, "episode", table.index + 1)
    if run.model.spatial:
        table = as_in_file(table, run.projection, run.clock)
    tables = {"episodes.csv": in_clock(table, run.clock, "start", "end")}
    result = Result({"episodes": facts}, tables, lines=[facts["summary"]])
    if rows:
        result.lines += [tabulate(rows, "keys", disable_numparse=True), NOTE, ""]
        result.figures["episodes.png"] = plot_episodes(run.episodes, run.to_axis, run.model.time_unit)
    if logs and not logs[0].name:  # `nsp watch` begins from these counts.
        (_, _, binning, counts, found), *_ = logs
        facts["cells"] = [*binning, int(counts.cells[0])]
        columns = {"observed": counts.observed.astype(int), "expected": found.expected.round(4)}
        cells = pd.DataFrame({"start": binning.starts(counts.cells), **columns, "recorded": counts.recorded})
        tables["expected.csv"] = in_clock(cells, run.clock, "start")
    return result


def _clusters_of(run: Run, episode: Any) -> str:
    """Those with the most events in a high episode."""
    if episode.direction == "low":
        return ""
    events = run.causes.events
    is_inside = events["time"].between(episode.start, episode.end) & (events["cluster"] != BACKGROUND)
    if episode.sequence:
        is_inside &= events["sequence"] == episode.sequence
    sizes = events.loc[is_inside, "cluster"].value_counts().head(MOST_CLUSTERS)
    return "; ".join(map(str, sizes.index[sizes >= FEWEST_CLUSTER_EVENTS]))


def _largest(run: Run, every: pd.DataFrame) -> list[dict[str, str]]:
    """Rows of text, by heading. An episode's parts are named in its row."""
    table = leading_episodes(every, MOST_EPISODES)
    rows: list[dict[str, str]] = []
    for episode, began in zip(table.to_dict("records"), moments(table["start"], run.to_axis), strict=True):
        row = {"Episode": str(len(rows) + 1)}
        if episode["sequence"]:
            row["Sequence"] = shorten(episode["sequence"])
        row |= {
            "Began": began,
            "Lasted": duration(episode["end"] - episode["start"], run.model.time_unit),
            "Direction": episode["direction"],
            "Events": f"{episode['observed']:,}",
            "Expected": f"{episode['expected']:,.{int(episode['expected'] < 10)}f}",
            "Score": f"{episode['score']:.1f}",
            "By chance": "<0.1%" if episode["p_value"] < 0.001 else f"{episode['p_value']:.1%}",
        }
        if run.model.spatial:
            place = "-" if pd.isna(episode["x"]) else run.atlas.names(pd.DataFrame([episode]))[0]
            row["Longitude, latitude" if run.atlas.is_geographic else "x, y"] = place
        if every["part_of"].isin(table.index + 1).any():
            sides = every.loc[every["part_of"].isin([len(rows) + 1]), "direction"].value_counts()
            row["Beside it"] = ", ".join(f"{count} {side}" for side, count in sides.items()) or "-"
        if len(run.model.observed) > 1:
            row["Mostly"] = shorten(episode["types"])
        if table["clusters"].any():
            row["Clusters"] = episode["clusters"] or "-"
        rows.append(row)
    return rows


def _summary(run: Run, counts: dict[str, int], rows: list[dict[str, str]]) -> str:
    if not run.episodes.logs:
        return "No episode was looked for, since no sequence is long enough to show a routine of its own."
    if not rows:
        text = "No episode was found: no stretch has far more or far fewer events than the routine expects."
    else:
        first, total = rows[0], counts["high"] + counts["low"]
        text = (
            f"Found {counted(total, 'episode')}: {counts['high']:,} with far more events than the routine "
            f"expects, and {counts['low']:,} with far fewer. The most unusual began at {first['Began']} and "
            f"lasted {first['Lasted']}, with {first['Events']} events where {first['Expected']} "
            "were expected."
        )
    if counts["parts"]:
        text += f" Not counted: {counted(counts['parts'], 'lesser one')} just before or after."
    if not run.episodes.is_complete:
        text += (
            f" Only the {counted(len(run.episodes.logs), 'sequence')} with the most events could be examined."
        )
    return text


SECTION = Section(
    "episodes",
    HTML,
    HEADLINE,
    {"NOTE": NOTE},
    compute,
    applies=lambda run: run.model.timed,
    files=("episodes.csv", "expected.csv", "episodes.png"),
)
