"""Dates as programs and other languages write them, respelled so that `parse_dates` reads them."""

import re
import unicodedata
from functools import cache

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.table import TEXT, Table, as_text, sample_of
from nsplightning.datamodules.readers.times.dates import MONTH_NAMES, MONTHS, looks_like_date
from nsplightning.datamodules.readers.times.headers import words_of
from nsplightning.datamodules.readers.times.parts import find_parts
from nsplightning.errors import InputError

LANGUAGES = (
    "af bg ca cs da de de_AT el es es_MX et fi fr fr_CA gl hr hu id is it lt lv ms nb nl pl pt ro ru sk sl "
    "sr sr_Latn sv sw tr uk"
)
WORD = r"[^\x00-@\[-`{-\x7f]{2,}"  # Letters of any script, in a form that Arrow's engine knows too.
WEEKDAY = rf"(?:{WORD}(?:-feira)?\.?,? )?"
CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
YEAR, MONTH = r"(1[5-9]\d\d|2[01]\d\d)", r"(0?[1-9]|1[0-2])"
RESPELLINGS = (
    (r"(\d)(?: ?\(.*\)|\[[a-z_/+\d-]+\])$", r"\1"),  # JavaScript and Java name the zone after its offset,
    (r"(\d [-+]\d{4}) (?:[a-z]+|[-+]\d+)(?: m=.*)?$", r"\1"),  # and so does Go.
    (rf"^{WEEKDAY}({WORD})\.? (\d\d?) ({CLOCK})( \S+)? (\d{{4}})( \S+)?$", r"\2 \1 \5 \3\4\6"),  # ctime
    (rf"^{WEEKDAY}(\d\d?)\.? ({WORD})\.? ({CLOCK})( \S+)? (\d{{4}})$", r"\1 \2 \5 \3\4"),
    (rf"^{YEAR}(?:[-/]|-?m){MONTH}$", r"\1-\2-01"),
    (rf"^{MONTH}[-/]{YEAR}$", r"\2-\1-01"),
    (rf"^({WORD})\.?(?: de)?[-/, ]+{YEAR}$", r"1 \1 \2"),
    (rf"^{YEAR}[-/. ]+({WORD})\.?$", r"1 \2 \1"),
    (rf"^{WEEKDAY}({WORD})\.? (\d\d?),? (\d{{4}})", r"\2 \1 \3"),
    (rf"^(\d{{4}})\. ?({WORD})\.? (\d\d?)\.?", r"\3 \2 \1"),
    (
        rf"^{WEEKDAY}(?:den )?(\d\d?)(?:er|º|°)?[-/. ]*(?:de |d['’])?({WORD})[-/., ]*(?:del? )?(\d)",
        r"\1 \2 \3",
    ),
    (r"(\d)(?: ?(?:г|р|r)\.?)?,? (?:à|às|um|om|alle|ore|a las?|kl\.?|klo|в|о|o) (\d)", r"\1 \2"),
    (r"(\d) ?(?:г|р|r|uhr|uur)\.?(,? |$)", r"\1\2"),
    (r"([ap])\. m\.", r"\1m"),
)
NAMED_MONTH = rf"^(\d\d? )({WORD})( \d.*)$"
HAS_DATE = r"\d{4}|\d\D+\d\d"
LONGEST_DATE = 90  # characters, as JavaScript prints one with the name of its zone


def respell_dates(table: Table, options: ReadOptions) -> None:
    """Rewrite the columns that hold such dates. A month alone becomes its first day."""
    if options.time_format is not None or table.benchmark:
        return
    for column in table.distinct_headers():
        if table.cells[column].dtype.kind in "mMb" or (sample := sample_of(table.cells[column])).empty:
            continue
        is_month = {"month", "yearmonth", "yyyymm"} & set(words_of(column))
        if is_month and sample.str.fullmatch(rf"{YEAR}(?:0[1-9]|1[0-2])").all():
            table.cells = table.cells.assign(
                **{
                    column: as_text(table.cells[column]).str.replace(
                        r"^(\d{4})(\d\d)$", r"\1-\2-01", regex=True
                    )
                }
            )
        elif _needs_respelling(table.name, sample) and not _names_things(column, options):
            text = as_text(table.cells[column])
            dates = respelled(table.name, text)
            table.cells = table.cells.assign(**{column: dates.where(looks_like_date(dates), text)})


def _names_things(column: str, options: ReadOptions) -> bool:
    """Types, sequences and filters keep their text, even where it is a month."""
    names = ["type", "sequence", options.type_column, options.sequence_column, *options.keep, *options.drop]
    return column.casefold() in {str(name).casefold() for name in names}


def _could_need_respelling(text: pd.Series) -> pd.Series:
    """A quick test, which plain numbers, ISO dates and most other text fail."""
    is_plain = text.str.fullmatch(r"[-+]?[\d.,]+|\d{4}-\d\d-\d\d[\d T:.Z+-]*")
    return (text.str.contains(HAS_DATE) & (text.str.len() <= LONGEST_DATE) & ~is_plain).astype(bool)


def _needs_respelling(source: str, sample: pd.Series) -> bool:
    if _could_need_respelling(sample).mean() < 0.5:
        return False
    before = looks_like_date(sample).mean()
    return bool(before < 1 and looks_like_date(respelled(source, sample)).mean() > max(before, 0.5))


def could_be_date(source: str, text: pd.Series) -> pd.Series:
    """Whether each text is laid out as a date, in any spelling."""
    is_date = looks_like_date(text)
    if len(rest := text[~is_date & _could_need_respelling(text)]):
        is_date[rest.index] = looks_like_date(respelled(source, rest))
    return is_date


def respelled(source: str, text: pd.Series) -> pd.Series:
    text = text.str.lower().str.replace("[\\s\u00a0\u202f]+", " ", regex=True)
    for spelling, usual in RESPELLINGS:
        text = text.str.replace(spelling, usual, regex=True)
    named = text[text.str.fullmatch(NAMED_MONTH)]
    day, word, rest = (named.str.replace(NAMED_MONTH, rf"\{group}", regex=True) for group in (1, 2, 3))
    if not word.isin(MONTHS).all():
        english = word.map(_translation(source, list(word.unique()))).astype(TEXT)
        text[named.index] = day + english.fillna(word) + rest
    return text


def _translation(source: str, words: list[str]) -> dict[str, str]:
    """The English for each word, in the language that has most of them as months."""
    readings = []
    for language in LANGUAGES.split():
        months = _months(language)
        readings.append({word: months[_plain(word)] for word in words if _plain(word) in months})
    best = max(readings, key=len)
    for other in readings:
        if other.keys() == best.keys() and other != best:
            word = next(word for word in best if best[word] != other[word])
            raise InputError(
                f"{source}: the month {word!r} is {best[word].title()} in one language and "
                f"{other[word].title()} in another. Write the months as numbers."
            )
    return best


@cache
def _months(language: str) -> dict[str, str]:
    """A language's names of months, whole or shortened, each with the English one."""
    from babel import Locale  # Seldom needed.

    names: dict[str, set[str]] = {}
    for forms in Locale.parse(language).months.values():
        for width in ("wide", "abbreviated"):
            for number, name in forms[width].items():
                word = _plain(re.sub(r"^de |^d’", "", name).rstrip("."))
                for length in (3, 4, len(word)):
                    names.setdefault(word[:length], set()).add(MONTH_NAMES.split()[number - 1])
    months = {name: min(english) for name, english in names.items() if len(english) == 1}
    return months | ({"mrz": "march"} if language == "de" else {})  # as Windows writes it


def _plain(word: str) -> str:
    """Without case and accents, which exports often lose."""
    return "".join(c for c in unicodedata.normalize("NFKD", word.casefold()) if not unicodedata.combining(c))


def add_first_days(table: Table) -> list[str]:
    """The columns of a year and a month, with a new one for the day; or none if the table lacks them."""
    parts = find_parts(table)
    if not {"year", "month"} <= parts.keys():
        return []
    table.cells = table.cells.assign(day=np.where(as_text(table.cells[parts["month"]]) == "", "", "1"))
    return [parts["year"], parts["month"], "day"]
