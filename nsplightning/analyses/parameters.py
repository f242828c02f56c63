"""How sure the run is of its shares, sizes, delays, spreads and effects."""

from typing import Any

from nsplightning.analyses.intervals import interval_table, link_of
from nsplightning.analyses.run import Run
from nsplightning.analyses.section import Result, Section
from nsplightning.evaluation.explanation import cause_chances
from nsplightning.reporting.words import distance, duration, number, percent

MOST_LINKS = 5  # in the report

HTML = """{% if findings.get("parameters", {}).get("rows") %}<h2>How sure is it?</h2>
{{ table(findings.parameters.rows) }}
<p class="note">Each interval holds the truth about 9 times in 10, if the model has the right parts. It includes the uncertainty of the fit, but not that of the choice of parts.
{% if findings.parameters.loose %}Where the data cannot pin a number down, do not rely on it or on its interval.{% endif %} <code>parameters.csv</code> has these, and any further links and delays.</p>
{% endif %}"""  # noqa: E501


def compute(run: Run) -> Result:
    assert run.causes.information is not None
    shares = cause_chances(run.causes.events).mean().tolist()
    table = interval_table(run.causes.information, shares, run.kept_share)

    def worded(value: float, unit: str) -> str:
        if unit == "time":
            return duration(value, run.model.time_unit)
        if unit == "distance":
            return distance(value, run.projection.unit)
        return percent(value) if unit == "share" else f"{'× ' if unit == 'factor' else ''}{number(value, 3)}"

    facts: dict[str, Any] = {"rows": [], "shares": {}, "loose": int((~table["pinned_down"]).sum())}
    omitted = [link for link in dict.fromkeys(map(link_of, table["parameter"])) if link][MOST_LINKS:]
    for row in table.to_dict("records"):
        estimate, low, high = (worded(row[key], row["unit"]) for key in ("estimate", "low", "high"))
        interval = f"{low} to {high}" if row["pinned_down"] else f"not pinned down ({low} to {high})"
        link = link_of(row["parameter"])
        # A link that may not exist has delays from an instant to years, which would only alarm a reader.
        if link not in omitted and (row["pinned_down"] or not link or row["unit"] == "events"):
            facts["rows"].append(
                {"What": row["meaning"].replace("->", "→"), "Estimate": estimate, "90% interval": interval}
            )
        if row["unit"] == "share":
            facts["shares"][row["parameter"].removeprefix("share[").removesuffix("]")] = interval
    lines = []
    if shares_text := "; ".join(f"{name} {interval}" for name, interval in facts["shares"].items()):
        others = "spreads" if run.model.spatial else "delays"
        lines = [
            f"90% intervals of the shares: {shares_text}. parameters.csv has those of sizes and {others}."
        ]
    return Result({"parameters": facts}, {"parameters.csv": table}, lines=lines)


SECTION = Section(
    "parameters",
    HTML,
    compute=compute,
    applies=lambda run: run.causes.information is not None,
    files=("parameters.csv",),
    model="refitted",
)
