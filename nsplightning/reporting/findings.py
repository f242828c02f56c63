"""What was found, in plain sentences and small tables, for the console and the report alike."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from tabulate import tabulate

from nsplightning.evaluation.backtest import NAIVE
from nsplightning.evaluation.explanation import is_likely
from nsplightning.inference.declustering.clusters import BACKGROUND
from nsplightning.reporting.results import outcome
from nsplightning.reporting.style import shorten
from nsplightning.reporting.words import ToAxis, duration, moments, number

MOST_CLUSTERS = 10
CLUSTERS_NOTE = (
    "Events are those more likely than not to share the cause, and certainty is their mean chance of it. "
    "Doubtful ones fit no other cluster better."
)
GROUPS = {"no": "Not trained on", "yes": "Trained on", "unknown": "Perhaps trained on"}


def percent(share: float) -> str:
    return f"{share:.1%}" if 0 < min(share, 1 - share) < 0.095 else f"{share:.0%}"


def shares_sentence(shares: Mapping[str, float]) -> str:
    routine, triggered, hidden = (percent(shares[key]) for key in ("routine", "triggered", "hidden"))
    return (
        f"Of the events, {routine} are routine, {triggered} are triggered by earlier events, "
        f"and {hidden} are due to hidden causes."
    )


def counts_text(events: pd.DataFrame, clusters: pd.DataFrame) -> str:
    background = int((events["cluster"] == BACKGROUND).sum())
    text = (
        f"{len(events) - background:,} events in {len(clusters):,} clusters, and {background:,} background."
    )
    if doubtful := len(events) - background - int(clusters["likely_events"].sum()):
        text += f"\nThe cluster is doubtful for {doubtful:,} of them: see cluster_probability."
    return text


def trend_sentence(share: float) -> str:
    return (
        f"Routine includes a fading trend, which makes about {share:.0%} of all events. "
        "It may be the aftermath of something that came before the log began."
    )


def hidden_sentence(comparison: Mapping[str, Any] | None, *, has_hidden: bool) -> str:
    """Whether hidden causes help, from the model with them minus the model without."""
    if not comparison:
        with_ = "without" if has_hidden else "with"
        return f"Whether hidden causes help was not tested: no model {with_} them was fitted."
    test, earlier = comparison["test"], comparison.get("training")
    found, rival = outcome("log_likelihood", test), comparison.get("rival") or "the best model without them"
    verdict = {
        "better": "Hidden causes help to predict the test events.",
        "worse": "Hidden causes make the predictions of the test events worse.",
        "level": "Hidden causes make no clear difference to predicting the test events.",
        "unknown": "The test events are too few to tell whether hidden causes help.",
    }[found]
    if found in ("level", "unknown") and (earlier or 0) > 0:  # as where incidents are rare
        verdict = "Hidden causes help on the events that the model learned from, but the test is undecided."
    ends = "" if found == "unknown" else f" (95% interval {_signed(test['low'])} to {_signed(test['high'])})"
    text = f"{verdict} Against {rival}, they score {_signed(test['estimate'])} nats a test event{ends}"
    if earlier is None:
        return f"{text}."
    return (
        f"{text}, and {_signed(earlier)} an earlier event, after a penalty for their extra parameters. "
        f"The model {'keeps them' if has_hidden else 'does without them'}."
    )


def _signed(value: float | None) -> str:
    return "-" if value is None else f"{value:+.3f}" if abs(value) >= 0.01 else f"{value:+.4f}"


def incidents(clusters: pd.DataFrame) -> pd.DataFrame:
    """The clusters that are likely to hold two events or more, the largest first."""
    return clusters[clusters["likely_events"] > 1].sort_values(
        "likely_events", ascending=False, kind="stable"
    )


def largest_clusters(
    clusters: pd.DataFrame, events: pd.DataFrame, to_axis: ToAxis, unit: str | None
) -> list[dict[str, str]]:
    """Rows of text, by heading. They describe a cluster's likely events, and only count its others."""
    largest, likely, rows = incidents(clusters).head(MOST_CLUSTERS), events[is_likely(events)], []
    several = {key: events[key].nunique() > 1 for key in ("sequence", "type")}
    for row, began in zip(largest.to_dict("records"), moments(largest["first_event"], to_axis), strict=True):
        own = likely[likely["cluster"] == row["cluster"]]
        kinds = own["type"].value_counts(normalize=True)
        rows.append(
            {
                "Cluster": str(row["cluster"]),
                **({"Sequence": shorten(row["sequence"])} if several["sequence"] else {}),
                "First event": began,
                "Lasted": duration(row["last_event"] - row["first_event"], unit),
                "Cause": "hidden" if row["cause"] == "hidden" else "an event",
                "Events": f"{len(own):,}",
                "Certainty": f"{own['cluster_probability'].mean():.0%}",
                "Doubtful": f"{row['events'] - len(own):,}",
                **({"Mostly": f"{shorten(kinds.index[0])} ({kinds.iloc[0]:.0%})"} if several["type"] else {}),
            }
        )
    return rows


def clusters_text(rows: Sequence[Mapping[str, str]]) -> str:
    if not rows:
        return "No clear cluster was found."
    return f"The largest clusters:\n{tabulate(rows, 'keys', disable_numparse=True)}\n{CLUSTERS_NOTE}"


def backtest_rows(summaries: Mapping[str, Mapping[str, Any]], level: float) -> list[list[str]]:
    """Headings, then a row for each measure. There is a column for each of GROUPS that has origins."""
    columns = [["", "Origins", f"{level:.0%} intervals that held", "CRPS of the model"]]
    columns[0] += [
        *(f"CRPS of '{phrase}'" for phrase in NAIVE.values()),
        "Absolute error of the model's median",
    ]
    for group, found in summaries.items():
        held = f"{found['covered']:,} ({found['covered'] / found['origins']:.0%})"
        naive = [_naive_cell(found[name], found["origins"]) for name in NAIVE]
        scores = [number(found["crps"], 3), *naive, number(found["absolute_error"], 3)]
        columns.append([GROUPS[group], f"{found['origins']:,}", held, *scores])
    return [list(row) for row in zip(*columns, strict=True)]


def _naive_cell(found: Mapping[str, Any], origins: int) -> str:
    theirs, ours = number(found["crps"], 3), number(found["model_crps"], 3)
    return theirs if found["origins"] in (0, origins) else f"{theirs} (model {ours}) on {found['origins']}"


def cycle_sentence(cycle: float | None, summaries: Mapping[str, Mapping[str, Any]], unit: str | None) -> str:
    if cycle is None:
        return "No cycle is known: `nsp backtest` takes one as --cycle."
    reached = any(found["cycle_ago"]["origins"] for found in summaries.values())
    return (
        f"A cycle is {duration(cycle, unit)}{'' if reached else ', and the log does not reach so far back'}."
    )


def backtest_sentence(backtest: Mapping[str, Any], unit: str | None) -> str:
    """The origins that the model was not trained on, in one sentence. Empty if there are none."""
    found = backtest["summaries"].get("no")
    if not found:
        return ""
    complete = [name for name in NAIVE if found[name]["origins"] == found["origins"]]
    best = min(complete, key=lambda name: found[name]["crps"])
    return (
        f"On data that the model had not seen, {found['covered']:,} of {found['origins']:,} forecasts of "
        f"{duration(backtest['horizon'], unit)} held the true count in their {backtest['level']:.0%} "
        f"interval. They were off by {number(found['absolute_error'], 3)} events on average; the best naive "
        f"forecast, '{NAIVE[best]}', by {number(found[best]['crps'], 3)}."
    )
