"""What a header says about a column of times."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal, NamedTuple

from nsplightning.errors import InputError
from nsplightning.events.units import unit_name
from nsplightning.events.zones import find_zone

DATE_WORD = r".*date|dates|dt|datum|fecha"
TIME_WORD = r".*time|times|tm|clock|zeit|uhrzeit|hora|heure"
MOMENT_WORD = r".*datetime|.*timestamps?|ts|dttm|epoch|unix|unixtime"
FILLER = {"", "and", "event", "in", "local", "of", "origin", "the"}
DATE_PATTERN = r"y{2,4}\W?m{2,3}\W?dd|dd\W?m{2,3}\W?y{2,4}|mm\W?dd\W?y{2,4}"
CLOCK_PATTERN = r"(?:hh\W?m[mi]|h:mm|hrmn)(?:\W?ss(?:\.[sf]+)?)?|time.?of.?day"
ZONE_NAME = r"(?<![A-Za-z])[A-Z][A-Za-z]+(?:/[A-Z][A-Za-z_-]+){1,2}"
ZONE_OFFSET = r"(?i)(?:utc|gmt) ?([-+] ?\d[\d:.]*)|[(\[ ]([-+]\d\d:?\d\d)"
# An abbreviation is taken only if it names one offset all year. "EST" often heads summer times too.
FIXED_ZONES = {
    **dict.fromkeys(["utc", "gmt", "ut", "z", "zulu"], "UTC"),
    **dict.fromkeys(["hkt", "sgt", "pht", "awst", "wita", "beijing"], "+08:00"),
    **{
        "jst": "+09:00",
        "kst": "+09:00",
        "tokyo": "+09:00",
        "wib": "+07:00",
        "npt": "+05:45",
        "hst": "-10:00",
    },
}
VAGUE_ZONE = (
    r"[ecmp][sd]?t|(?:ak|ae|ac|nz)[sd]t|[cew]es?t|me[s]?z|[abi]st|msk|brt|eastern|central|mountain|pacific|"
    r"berlin|chicago|india|london|moscow|paris|sydney"
)


class Header(NamedTuple):
    """A header, taken apart.

    Attributes:
        kind: Whether it speaks of a date, a time, or both at once.
        stem: Its other words, which OCCUR_DATE and OCCUR_TIME share.
        zone: The zone that it names, as `find_zone` knows it.
        vague_zone: A zone that it names, but that could mean several.
        date_pattern: Such as "ddmmyyyy", if it spells the order out.
        is_epoch: Whether it says that numbers count from 1970.
    """

    kind: Literal["date", "time", "moment"] | None = None
    stem: frozenset[str] = frozenset()
    unit: str | None = None
    zone: str | None = None
    vague_zone: str | None = None
    date_pattern: str = ""
    is_epoch: bool = False


@lru_cache(maxsize=4096)
def read_header(header: str) -> Header:
    text, zone, vague_zone = _take_zone(unicodedata.normalize("NFKC", header[:200]).replace("\u2212", "-"))
    pattern = re.search(DATE_PATTERN, text.lower())
    text = re.sub(CLOCK_PATTERN, " time ", re.sub(DATE_PATTERN, " date ", text, flags=re.I), flags=re.I)
    words = words_of(text)
    kinds, stem, units = set(), set(), set()
    for position, word in enumerate(words):
        if re.fullmatch(MOMENT_WORD, word) or (word in ("at", "on") and 0 < position == len(words) - 1):
            kinds |= {"date", "time"}
        elif re.fullmatch(DATE_WORD, word):
            kinds.add("date")
            stem.add(word.removesuffix("date") if word.endswith("date") else "")
        elif re.fullmatch(TIME_WORD, word) or (word == "t" and position == 0):
            kinds.add("time")
            stem.add(word.removesuffix("time") if word.endswith("time") else "")
        elif word in FIXED_ZONES:
            zone = zone or FIXED_ZONES[word]
        elif re.fullmatch(VAGUE_ZONE, word):
            vague_zone = word.upper()
        elif unit_name(word) and (len(word) > 1 or position):
            units.add(unit_name(word))
        else:
            stem.add(word)
    return Header(
        kind="moment" if len(kinds) == 2 else "date" if "date" in kinds else "time" if kinds else None,
        stem=frozenset(stem - FILLER),
        unit=units.pop() if len(units) == 1 else None,
        zone=zone,
        vague_zone=None if zone else vague_zone,
        date_pattern=re.sub(r"\W", "", pattern[0]) if pattern else "",
        is_epoch=bool(re.search("epoch|unix|posix", text.lower())),
    )


def words_of(header: str) -> list[str]:
    """The words of "caseID", "case_id" or "Case ID", in lower case."""
    return re.findall(r"[^\W_]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", header).lower())


def _take_zone(text: str) -> tuple[str, str | None, str | None]:
    """The text without its zone's name or offset, then that zone, or else an offset that is none."""
    if (name := re.search(ZONE_NAME, text)) and is_zone(name[0]):
        return text.replace(name[0], " "), name[0], None
    if match := re.search(ZONE_OFFSET, text):
        offset, rest = (match[1] or match[2]).replace(" ", ""), text.replace(match[0], " ")
        offset = re.sub(r"\.5$", ":30", offset)
        if not is_zone(offset):
            return rest, None, match[0]
        return rest, str(find_zone(offset)).removeprefix("UTC") or "UTC", None
    return text, None, None


def is_zone(name: str) -> bool:
    try:
        find_zone(name)
    except InputError:
        return False
    return True
