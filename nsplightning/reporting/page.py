"""A run's report, as one HTML page that needs no other file."""

import base64
from functools import partial
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from nsplightning.files import read_json
from nsplightning.model import DNSP
from nsplightning.reporting import results, words
from nsplightning.reporting.checks import plot_kernels
from nsplightning.reporting.style import as_png


def render_report(
    title: str, folder: Path, model: DNSP, data: dict[str, Any], unit_seconds: float | None
) -> str:
    """The page. Sections whose files are not in the run folder are left out."""
    pictures = {path.stem: path.read_bytes() for path in folder.glob("*.png")}
    pictures["kernels"] = as_png(plot_kernels(model))
    metrics, checks = (
        read_json(path, results.FORMAT_VERSION) if path.is_file() else None
        for path in (folder / "metrics.json", folder / "checks.json")
    )
    pages = Environment(
        loader=PackageLoader("nsplightning.reporting", ""), autoescape=True, undefined=StrictUndefined
    )
    pages.filters |= {
        "number": words.number,
        "method": words.method_name,
        "metric": partial(words.metric_name, time_unit=model.time_unit),
        "duration": partial(words.duration, unit=model.time_unit, unit_seconds=unit_seconds),
    }
    return pages.get_template("report.html.jinja").render(
        title=title,
        model=model,
        rates=model.mean_rates(),
        data=data,
        metrics=metrics,
        checks=checks,
        verdict=metrics and results.verdict(metrics),
        outcome=results.outcome,
        pictures={name: base64.b64encode(content).decode() for name, content in pictures.items()},
    )
