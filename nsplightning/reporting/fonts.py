"""Finding installed fonts for names in any script."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache

from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findSystemFonts, fontManager, get_font
from matplotlib.text import Text


@contextmanager
def legible(figure: Figure) -> Iterator[None]:
    """Give each text the fonts that it needs. If there are none, warn once for the figure."""
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    letters = {letter for text in texts for letter in text.get_text() if letter.isprintable()}
    families, lacking = fonts_for(frozenset(letters))
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if lacking:
        warnings.warn(
            f"No installed font has {''.join(sorted(lacking)[:8])!r}, so figures show boxes in its place. "
            "Install a font for that script, such as one of Noto's.",
            stacklevel=1,
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not support")
        yield


@lru_cache
def fonts_for(letters: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """A few families that have the letters which the usual font lacks, and the letters that none has."""
    lacking, families = letters - _drawn_by(fontManager.findfont(FontProperties()), letters), []
    offers = {name: _drawn_by(file, lacking) for name, file in _families().items()} if lacking else {}
    while any(offer & lacking for offer in offers.values()):
        best = max(offers, key=lambda name: (len(offers[name] & lacking), "Sans" in name))
        families.append(best)
        lacking -= offers[best]
    return families, lacking


def _families() -> dict[str, str]:
    """Each family's upright file. matplotlib's own list lacks the fonts installed since it was made."""
    for file in sorted(set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):  # damaged, or only bitmaps
            fontManager.addfont(file)
    # "Last Resort" claims every letter, and draws a box for each.
    fonts = [
        f for f in fontManager.ttflist if f.style == "normal" and "LastResort" not in f.name.replace(" ", "")
    ]
    fonts.sort(key=lambda font: (font.weight in (400, "normal"), font.stretch == "normal", font.fname))
    return {font.name: font.fname for font in fonts}


def _drawn_by(file: str, letters: frozenset[str]) -> frozenset[str]:
    try:
        font = get_font(file)
    except (OSError, RuntimeError):  # removed since it was listed
        return frozenset()
    return frozenset(letter for letter in letters if font.get_char_index(ord(letter)))
