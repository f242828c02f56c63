"""Whether a pattern's clusters are elongated, so that the model's round ones split them."""

from typing import Any

from nsplightning.analyses.run import Run
from nsplightning.analyses.section import Result, Section
from nsplightning.evaluation.elongation import elongation_of

HEADLINE = """{% if findings.get("elongation") and findings.elongation.is_clear %}<p class="warning"><b>The clusters are not round.</b> Each real one may appear below as several small ones, so do not rely on their number, size or spread.</p>{% endif %}"""  # noqa: E501


def compute(run: Run) -> Result:
    patterns: list[Any] = run.examined
    resolution = run.training.splits.space_resolution if run.training else 0.0
    found = elongation_of(run.model, patterns, resolution, run.seed)
    if found is None:
        return Result({"elongation": None})
    facts = found._asdict() | {"is_clear": found.is_clear}
    return Result({"elongation": facts}, warnings=[found.warning] if found.is_clear else [])


SECTION = Section("elongation", "", HEADLINE, compute=compute, applies=lambda run: not run.model.timed)
