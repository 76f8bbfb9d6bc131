"""How alarm and column names compare."""

import difflib
import unicodedata
from collections.abc import Iterable

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))


def fold(name: str) -> str:
    """Remove what does not tell names apart: case, Unicode form and extra white space."""
    if not name.isascii():
        name = unicodedata.normalize("NFKC", name.translate(_INVISIBLE))
        name = unicodedata.normalize("NFKC", name.casefold())
    return " ".join(name.lower().split())


def near_spellings(
    name: str, candidates: Iterable[str], limit: int = 3, cutoff: float = 0.65
) -> list[str]:
    """Return the candidates that look like `name`, the closest first."""
    spelled = {fold(candidate): candidate for candidate in candidates}
    return [
        spelled[match] for match in difflib.get_close_matches(fold(name), spelled, limit, cutoff)
    ]


def did_you_mean(name: str, candidates: Iterable[str]) -> str:
    """Return a suggestion to append to an error, or nothing if no candidate is close."""
    near = near_spellings(name, candidates, limit=1)
    return f"; did you mean {near[0]!r}?" if near else ""


def quoted(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))
