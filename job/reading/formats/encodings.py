"""Telling which encoding a text without a byte-order mark is in."""

import re
from collections.abc import Sequence

import charset_normalizer

from oncewatch.rules.errors import UsageError

_HIGH_RUNS = re.compile(rb"[\x80-\xff]+")
_IN_WORDS = re.compile(
    rb"(?<![\x80-\xff])[\x80-\xff]{1,3}[a-zA-Z]|[a-zA-Z][\x80-\xff]{1,3}(?![\x80-\xff])"
)
_ACCENTS = re.compile(rb"(?<![\x80-\xff])[\x80-\xff]{2}(?=[a-z]{2})")
_SAMPLE_LINES = 2000
# Letters of Western Europe, and the signs that stand among them.
_WESTERN = set("àáâãäåæçèéêëìíîïñòóôõöøùúûüÿßœ€°µ±²§«»’‘“”–—…•·ºª¡¿®™×\xa0")
_WESTERN_ALPHABETS = ("àâæçèéêëîïôœùûüÿ", "áéíñóúüàèçïò", "áàâãçéêíóôõú", "àèéìíòóù", "åäöüßæøé")
_CENTRAL_ALPHABETS = ("ąćęłńóśźż", "áčďéěíňóřšťúůýžäĺľôŕ", "áéíóöőúüű", "ăâîşţ", "čćđšž")


class EncodingInDoubtError(UsageError):
    """A text that could be read in several encodings."""

    def __init__(self, name: str, guesses: list[str]) -> None:
        super().__init__(
            f"{name} is not UTF-8, and its encoding is unclear; "
            f"name it with --encoding (perhaps {' or '.join(guesses)})"
        )
        self.guesses = guesses


def detect_encoding(name: str, data: bytes) -> str:
    """Decide from the lines that are not ASCII. Where they could be read two ways, ask."""
    lines = [line for line in data.splitlines() if not line.isascii()][:_SAMPLE_LINES]
    if 2 * sum(_decode(line, "utf-8") is not None for line in lines) >= len(lines):
        return "utf-8"
    sample = b"\n".join(lines)
    # Stray bytes in otherwise plain text are damage, and cost only their own records.
    if len(lines) <= 2 and re.search(rb"\xff|[\x81\x8d\x8f\x90\x9d]", sample):
        return "gb18030" if _is_chinese(sample) else "utf-8"
    chinese, western = _is_chinese(sample), _is_western(sample)
    central = _is_spelled(sample, "cp1250", _CENTRAL_ALPHABETS) and not (
        western and _is_spelled(sample, "cp1252", _WESTERN_ALPHABETS)
    )
    central &= _decode(sample, "cp1250") != _decode(sample, "cp1252")
    if chinese != western and not central:
        return "gb18030" if chinese else "cp1252"
    guesses = [match.encoding for match in charset_normalizer.from_bytes(sample)][:3]
    guesses = ["gbk", "cp1252"] if chinese else guesses or ["gbk", "cp1252"]
    raise EncodingInDoubtError(name, list(dict.fromkeys(["cp1250"] * central + guesses)))


def _is_spelled(sample: bytes, encoding: str, alphabets: Sequence[str]) -> bool:
    """Tell whether its other letters are all of one alphabet, and stand among plain ones."""
    letters = {c for c in (_decode(sample, encoding) or "").lower() if not c.isascii()}
    letters = {letter for letter in letters if letter.isalpha() or letter not in _WESTERN}
    in_words = _IN_WORDS.findall(sample)
    is_latin = 2 * len(in_words) > len(_HIGH_RUNS.findall(sample))
    return is_latin and bool(letters) and any(letters <= set(own) for own in alphabets)


def _decode(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


def _is_chinese(sample: bytes) -> bool:
    """Many encodings decode as GBK, but only Chinese keeps to GB 2312's common characters."""
    text = _decode(sample, "gb18030")
    if text is None:
        return False
    codes = [char.encode("gb18030") for char in set(text) if not char.isascii()]
    common = [c for c in codes if c[1] >= 0xA1 and (0xB0 <= c[0] <= 0xD7 or c[0] in (0xA1, 0xA3))]
    # Two accents within a word make one character, too.
    if not _HIGH_RUNS.search(_ACCENTS.sub(b"", sample)):
        return False
    # Korean fills only the first rows of that table.
    korean = len(codes) >= 6 and all(code[0] <= 0xC8 for code in codes)
    return len(common) >= 0.75 * len(codes) and not korean


def _is_western(sample: bytes) -> bool:
    """Western text has its accents one or two at a time, next to plain letters."""
    text = _decode(sample, "cp1252")
    if text is None:
        return False
    runs = _HIGH_RUNS.findall(sample)
    accents = {char for char in text.lower() if not char.isascii()}
    single = sum(len(run) == 1 for run in runs)
    return (
        accents <= _WESTERN and max(map(len, runs)) <= 3 and (single > 0 or not _is_chinese(sample))
    )
