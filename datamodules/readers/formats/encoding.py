"""Turning a text file's bytes into text."""

import codecs
import re

import charset_normalizer

from nsplightning.errors import InputError

DAMAGED = "\ufffd"

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def decode(name: str, data: bytes, encoding: str | None) -> tuple[str, str | None]:
    """The text, and the name of its code page if that had to be guessed.

    Stray bytes become `DAMAGED`, so that they stop the reading only if they lie in a column that is used.
    """
    marked = next((codec for mark, codec in MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    if known is None and 0 in data[:16]:
        raise InputError(f"{name} is in no format that can be read. Unpack it, or save it as CSV.")
    guess = None
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError:
        guess = None if known else _guess_code_page(data)
        text = data.decode(guess or known or "utf-8", errors="replace")
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\0", DAMAGED), guess


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and delimiters put a zero in every other byte."""
    even, odd = data[0:2000:2], data[1:2000:2]
    for codec, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return codec
    return None


def _guess_code_page(data: bytes) -> str | None:
    lines = [line for line in data.splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:2000])
    lenient = sample.decode(errors="replace")
    if 2 * lenient.count(DAMAGED) < sum(not character.isascii() for character in lenient):
        return None  # Mostly UTF-8, which any code page would garble.
    # Statistics cannot tell Latin code pages apart on a few accents, so the commonest one is taken.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    guesses = (match.encoding for match in charset_normalizer.from_bytes(sample))
    return next((guess for guess in guesses if b"time,0".decode(guess, errors="replace") == "time,0"), None)
