"""A run's report, as one HTML page that needs no other file."""

import base64
import os
import shlex
from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from nsplightning.events import Splits
from nsplightning.model import DNSP
from nsplightning.reporting import findings, parts, results, words
from nsplightning.reporting.stored import RESULTS, failed_checks, read_result
from nsplightning.reporting.style import as_png

PICTURES = ("timeline", "forecast", "backtest", "curves", "checks", "clusters")
SHORT_UNITS = {"d": 86_400, "h": 3600, "min": 60}


def render_report(
    name: str, folder: Path, model: DNSP, splits: Splits, choice: Mapping[str, Any], to_axis: words.ToAxis
) -> str:
    """The page of an experiment's run. Sections whose files are not in the run folder are left out."""
    stored = {key: read_result(folder, key) for key in RESULTS}
    data, unit = splits.describe(), model.time_unit
    windows, dated = [*splits.train, *splits.val, *splits.test], _is_dated(data)
    counts, span = Counter(kind for w in windows for kind in w.types), sum(w.duration for w in windows)
    rates = model.steady_rates() | {kind: counts[kind] / span for kind in model.observed}
    links, oldest = parts.links_of(model, rates), max(windows, key=lambda w: w.end - w.origin)
    pictures = {key: path.read_bytes() for key in PICTURES if (path := folder / f"{key}.png").is_file()}
    if figure := parts.plot_parts(model, links, oldest.origin, oldest.end - oldest.origin, dated=dated):
        pictures["parts"] = as_png(figure)
    pages = Environment(
        loader=PackageLoader("nsplightning.reporting", ""), autoescape=True, undefined=StrictUndefined
    )
    pages.filters |= {
        "number": words.number,
        "counted": words.counted,
        "method": words.method_name,
        "duration": partial(words.duration, unit=unit),
        "percent": findings.percent,
    }
    source, comparison = _source(data), _comparison(stored, model)
    return pages.get_template("report.html.jinja").render(
        **stored,
        title=Path(source).name if source else name,
        name=name,
        dated=dated,
        period=words.moments([min(w.start for w in windows), max(w.end for w in windows)], to_axis),
        model=model,
        rates=rates,
        links=links,
        data=data,
        choice=choice,
        parts=parts.parts_sentence(model),
        hidden=findings.hidden_sentence(comparison, has_hidden=bool(model.hidden)),
        failed=failed_checks(folder),
        commands=_commands(folder, source, stored["findings"].get("backtest"), dated=dated),
        say=findings,
        results=results,
        pictures={key: base64.b64encode(content).decode() for key, content in pictures.items()},
    )


def _is_dated(data: Mapping[str, Any]) -> bool:
    return data.get("clock", {}).get("spelling", "number") != "number"


def _source(data: Mapping[str, Any]) -> str:
    """The file that the events came from, or the folder of the files. Empty if there is none."""
    paths = [Path(file["name"]).absolute() for file in data.get("files", [])]
    found = [next((p for p in (path, path.parent) if p.is_file()), None) for path in paths]  # or its archive
    return os.path.commonpath(list(filter(None, found))) if any(found) else ""


def _comparison(stored: Mapping[str, Any], model: DNSP) -> dict[str, Any] | None:
    """With hidden causes minus without. If the run chose no parts, the Hawkes baseline is its rival."""
    hawkes = stored["metrics"].get("filter_minus", {}).get("hawkes")
    rival = "a Hawkes process, in which events only trigger each other"
    fallback = {"test": hawkes["log_likelihood"], "rival": rival} if hawkes and _is_plain(model) else None
    return stored["checks"].get("hidden_causes") or fallback


def _is_plain(model: DNSP) -> bool:
    """Whether hidden causes are all that could put the model ahead of a Hawkes process."""
    return bool(model.hidden) and not model.terms and not model.excitation


def _commands(folder: Path, source: str, backtest: Mapping[str, Any] | None, *, dated: bool) -> list[str]:
    length = backtest["horizon"] if backtest else SHORT_UNITS["d"] if dated else 1.0
    whole = [f"{length / size:g}{unit}" for unit, size in SHORT_UNITS.items() if length % size == 0]
    horizon = next(iter(whole), f"{length:g}s") if dated else f"{length:g}"
    both = shlex.join([str(folder.absolute()), source or "EVENTS.csv"])
    return [
        f"nsp explain {both} --output explained",
        f"nsp forecast {both} --horizon {horizon} --plot forecast.png",
        f"nsp backtest {both} --horizon {horizon} --plot backtest.png",
    ]
