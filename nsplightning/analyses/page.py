"""A run's report, as one HTML page that needs no other file."""

import base64
import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from nsplightning.analyses.run import Training
from nsplightning.analyses.section import Section
from nsplightning.analyses.sections import SECTIONS
from nsplightning.datamodules.readers.clock import recorded_clock
from nsplightning.datamodules.readers.summary import landscape_lines, reading_lines, recording_lines
from nsplightning.datamodules.trained import REFITTED
from nsplightning.reporting import words
from nsplightning.reporting.stored import RESULTS, failed_checks, read_result
from nsplightning.reporting.style import as_png

WIDE_COLUMNS = 9  # With so many, a table needs smaller type to fit the page.
WHOSE = {
    "tested": "By the tested model, which has not seen the test events",
    "refitted": "By the refitted model, which has learned from all events",
}


def render_report(name: str, training: Training) -> str:
    """The page of an experiment's run, with what the callbacks have written to its folder.

    A section's templates see the `findings`, `checks` and `metrics`, each empty if its file is absent; the
    `training`, its `model` and the `data` of data.json; `picture` and `table`; and the filters below.
    """
    folder, splits, model = training.folder, training.splits, training.model
    pages = Environment(loader=PackageLoader(__package__, ""), autoescape=True, undefined=StrictUndefined)
    pages.filters |= {
        "number": words.number,
        "counted": words.counted,
        "percent": words.percent,
        "duration": partial(words.duration, unit=model.time_unit),
        "distance": partial(words.distance, unit=training.space_unit),
    }
    data, windows = splits.describe(), [*splits.train, *splits.val, *splits.test]
    names: dict[str, Any] = {key: read_result(folder, key) for key in RESULTS}
    names |= {
        "training": training,
        "model": model,
        "data": data,
        "source": _source(data),
        "dated": recorded_clock(splits.record).is_calendar,
        "noun": "event" if model.timed else "point",
        "picture": partial(_picture, folder),
        "table": _table,
    }

    def rendered(template: str, helpers: Mapping[str, Any]) -> Markup:
        return Markup(pages.from_string(template).render(names | dict(helpers)))

    is_refitted = (folder / REFITTED).is_file() and splits.has_history  # Otherwise the two are the same.

    def body(section: Section) -> Markup:
        text = rendered(section.html, section.helpers)
        if not (is_refitted and section.model):
            return text
        return text.replace(
            Markup("</h2>"), Markup("</h2>\n<p class='whose'>{}</p>").format(WHOSE[section.model])
        )

    reading = map(str.strip, reading_lines(splits.record))
    return pages.get_template("report.html.jinja").render(
        names,
        name=name,
        title=Path(names["source"]).name or name,
        period=words.moments([min(w.start for w in windows), max(w.end for w in windows)], training.to_axis),
        places=[line for line in reading if model.spatial and line.startswith(("Places:", "Region:"))],
        recording=recording_lines(splits.record),
        landscape=landscape_lines(splits.record),
        is_refitted=is_refitted,
        thinning=words.thinning_sentence(training.kept_share) if training.kept_share < 1 else None,
        failed=failed_checks(folder),
        headlines=[rendered(section.headline, section.helpers) for section in SECTIONS],
        bodies=[body(section) for section in SECTIONS],
    )


def _picture(folder: Path, source: str | Figure | None, text: str) -> Markup:
    """A figure, or a file of the run's folder. One that is absent is left out."""
    if isinstance(source, Figure):
        content = as_png(source)
    elif source and (folder / source).is_file():
        content = (folder / source).read_bytes()
    else:
        return Markup()
    return Markup('<img alt="{}" src="data:image/png;base64,{}">').format(
        text, base64.b64encode(content).decode()
    )


def _table(rows: Sequence[Mapping[str, Any]]) -> Markup:
    """Rows by heading. Their text is escaped."""
    headings = list(rows[0]) if rows else []
    lines = [Markup().join(map(Markup("<th>{}</th>").format, headings))]
    lines += [Markup().join(Markup("<td>{}</td>").format(row[key]) for key in headings) for row in rows]
    body = Markup("\n").join(map(Markup("<tr>{}</tr>").format, lines))
    return Markup('<table class="{}">{}</table>').format(
        "wide" if len(headings) >= WIDE_COLUMNS else "", body
    )


def _source(data: Mapping[str, Any]) -> str:
    """The file that the events came from, or the folder of the files. Empty if there is none."""
    paths = [Path(file["name"]).absolute() for file in data.get("files", [])]
    files = [next((p for p in (path, path.parent) if p.is_file()), None) for path in paths]  # or its archive
    return os.path.commonpath(list(filter(None, files))) if any(files) else ""
