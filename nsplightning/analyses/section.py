"""What a section of the analysis is, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from matplotlib.figure import Figure

from nsplightning.analyses.run import Run
from nsplightning.datamodules.readers import write_csv
from nsplightning.reporting.style import save_figure


@dataclass
class Result:
    """What one section or several have computed.

    Attributes:
        facts: Entries for the run's JSON file. Their numbers also go to W&B's summary.
        tables: By file name, with times and places as the user's file has them.
        figures: By file name.
        lines: For the console.
        warnings: On what should not be trusted.
    """

    facts: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, other: "Result") -> None:
        self.facts |= other.facts
        self.tables |= other.tables
        self.figures |= other.figures
        self.lines += other.lines
        self.warnings += other.warnings

    def write_files(self, folder: Path) -> None:
        for name, table in self.tables.items():
            write_csv(table, folder / name)
        for name, figure in self.figures.items():
            save_figure(figure, folder / name)


@dataclass(frozen=True)
class Section:
    """One subject of the analysis.

    Attributes:
        html: A Jinja template of its part of the report. `page.render_report` says what a template sees.
        headline: A template of its lines at the top of the report.
        helpers: Further names for both templates.
        compute: Its findings. None if it only shows what training or another callback has recorded.
        applies: Whether `compute` has a meaning for a run.
        files: All that `compute` may write, so that none is left from an earlier test or replaces an input.
        optional: Whether an InputError in `compute` becomes a warning, and null as the fact `name`.
        model: Whose its figures are, which the report says under each of its headings.
    """

    name: str
    html: str
    headline: str = ""
    helpers: Mapping[str, Any] = field(default_factory=dict)
    compute: Callable[[Run], Result] | None = None
    applies: Callable[[Run], bool] = lambda run: True
    files: tuple[str, ...] = ()
    optional: bool = False
    model: Literal["tested", "refitted"] | None = None
