"""Finding incidents by names. `report/search.js` does the same in the report.

A text that is a known name, or known names between commas, means just those. Otherwise each of its
words must be in some name, and not as a part of a longer number. Case, accents and spacing never
matter.
"""

import re
import unicodedata
from collections.abc import Callable, Container
from functools import lru_cache

Term = Callable[[str], object]
"""Tells whether a name that is `plain` has one part of the text."""


@lru_cache(maxsize=1 << 20)
def plain(text: str) -> str:
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text.upper())
        text = "".join(c for c in letters if unicodedata.category(c) not in ("Mn", "Cf"))
    return " ".join(text.lower().replace(",", " ").split())


def terms_of(text: str, known: Container[str]) -> list[Term]:
    parts = [plain(text)] if plain(text) in known else map(plain, re.split("[,，]", text))
    terms: list[Term] = []
    for part in filter(None, parts):
        terms += [part.__eq__] if part in known else map(_word, part.split())
    return terms


def _word(word: str) -> Term:
    before, after = ("0" <= end <= "9" for end in (word[0], word[-1]))
    return re.compile("(?<![0-9])" * before + re.escape(word) + "(?![0-9])" * after).search
