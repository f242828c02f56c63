"""The list of sections, in the order of the report, and computing their findings."""

from nsplightning.analyses import (
    backtest,
    causes,
    checks,
    choice,
    commands,
    elongation,
    episodes,
    forecast,
    kinds,
    parameters,
    parts,
    population,
    posteriors,
    routine,
    scores,
)
from nsplightning.analyses.run import Run
from nsplightning.analyses.section import Result
from nsplightning.errors import InputError
from nsplightning.reporting.budget import distinct, held_warnings

SECTIONS = [
    population.CAVEAT,
    episodes.SECTION,
    elongation.SECTION,
    causes.SECTION,
    population.SECTION,
    routine.SECTION,
    kinds.SECTION,
    parts.SECTION,
    parameters.SECTION,
    forecast.SECTION,
    backtest.SECTION,
    posteriors.SECTION,
    commands.SECTION,
    scores.SECTION,
    choice.SECTION,
    checks.SECTION,
]


def finding_files() -> list[str]:
    return [name for section in SECTIONS for name in section.files]


def compute_findings(run: Run) -> Result:
    """The findings of all sections that apply, with the FitWarnings that were raised on the way."""
    findings = Result()
    with held_warnings() as raised:
        for section in SECTIONS:
            if section.compute is None or not section.applies(run):
                continue
            try:
                findings.add(section.compute(run))
            except InputError as error:
                if not section.optional:
                    raise
                warning = f"No {section.name} could be made. {error}"
                findings.add(Result({section.name: None}, warnings=[warning]))
    findings.warnings = [*distinct(raised), *findings.warnings]
    return findings
