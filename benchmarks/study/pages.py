"""Putting the tables into the pages of the manual."""

import traceback
from collections.abc import Sequence

from benchmarks.measure import fill_in, hardware
from benchmarks.study.cells import NOT_RUN
from benchmarks.study.jobs import NotRun, Section, Study, Worth
from nsplightning.reporting.words import counted, listed

EMPTY = f"{NOT_RUN.capitalize()}."
EARLIER = "*Not run in the latest study. These figures are from an earlier version of the code.*"


def write_pages(study: Study, sections: Sequence[Section]) -> list[str]:
    """Rebuild each table whole, and name any that fail. One with no results stays as it was, and says so."""
    failed = []
    for build in (build for section in sections for build in section.tables):
        reads, text = study.reads, None
        try:
            text = build(study)
        except NotRun:
            pass
        except Exception:  # The other tables are still worth writing.
            traceback.print_exc()
            failed.append(f"the table {build.__name__}")
        _put(study, build.__name__, text if study.reads > reads else None)
    _put(study, "status", _status(study, sections))
    return failed


def _put(study: Study, name: str, text: str | None) -> None:
    marker = f"<!-- {name} -->"
    page = next((page for page in sorted(study.docs.glob("*.md")) if marker in page.read_text()), None)
    if page is None:
        raise SystemExit(f"No page in {study.docs} has the marker {marker}.")
    if text is None:
        old = page.read_text().partition(marker)[2].partition("<!-- end -->")[0].strip()
        text = EMPTY if old in ("", EMPTY) else f"{EARLIER}\n\n{old.removeprefix(EARLIER).strip()}"
    fill_in(page, name, text)


def _status(study: Study, sections: Sequence[Section]) -> str:
    jobs = [job for section in sections for job in section.jobs]
    done = [job.name for job in jobs if study.is_done(job.name)]
    missing = [job for job in jobs if job.name not in done]
    left_out = [f"`{job.name}`" for job in missing if job.worth < Worth.MORE_SEEDS]
    older = {name for name in done if study.scores(name)["code"] != study.code}
    machine = hardware().replace("1 cores", "one core")
    sentences = [f"{counted(len(done), 'job')} took {study.spent() / 60:.0f} CPU minutes, on {machine}."]
    if older:
        names = [f"`{section.name}`" for section in sections if older & {job.name for job in section.jobs}]
        sentences.append(f"The code has changed since {len(older)} of them ran, in {listed(names)}.")
    if study.changes:
        sentences.append(f"**Runs had options that are not the defaults:** `{' '.join(study.changes)}`.")
    if left_out:
        sentences.append(
            f"Not run: {listed(left_out) if len(left_out) <= 12 else counted(len(left_out), 'job')}."
        )
    if seeds := len(missing) - len(left_out):
        sentences.append(f"Further seeds would take another {counted(seeds, 'job')}.")
    return " ".join(sentences)
