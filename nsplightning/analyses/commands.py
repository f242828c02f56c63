"""The commands that a reader of the report may want to run next."""

import shlex
from collections.abc import Mapping
from typing import Any

from nsplightning.analyses.run import Training
from nsplightning.analyses.section import Section
from nsplightning.events.units import unit_seconds

SHORT_UNITS = {"d": 86_400, "h": 3600, "min": 60}

HTML = """<h2>What to run next</h2>
<p>{% if model.timed %}These give each event's cause{{ ", also as GeoJSON" if model.spatial }}, a new forecast, and a longer backtest. They take a newer file too.
{%- else %}This gives each point's cluster, as CSV and GeoJSON. It takes another pattern too.{% endif %}</p>
<pre>{{ commands(training, source, findings, dated=dated) | join("\\n") }}</pre>"""  # noqa: E501


def commands(training: Training, source: str, findings: Mapping[str, Any], *, dated: bool) -> list[str]:
    inputs = shlex.join([str(training.folder.absolute()), source or "EVENTS.csv"])
    lines = [f"nsp explain {inputs} --output explained"]
    if not training.model.timed:
        return lines
    forecast = findings.get("forecast") or findings.get("backtest")
    if dated and (seconds := unit_seconds(training.model.time_unit)):
        length = round(forecast["horizon"] * seconds, 6) if forecast else SHORT_UNITS["d"]
        whole = (f"{length / size:g}{unit}" for unit, size in SHORT_UNITS.items() if length % size == 0)
        horizon = next(whole, f"{length:g}s")
    else:
        horizon = f"{forecast['horizon']:g}" if forecast else "1"
    return lines + [f"nsp {c} {inputs} --horizon {horizon} --plot {c}.png" for c in ("forecast", "backtest")]


SECTION = Section("commands", HTML, helpers={"commands": commands})
