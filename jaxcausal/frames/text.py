"""What text in a cell can mean: nothing, yes or no, a number, or a date."""

import re
import unicodedata
from collections.abc import Sequence

BLANKS = {"", "."}
# What Stata, SAS and spreadsheets write in a cell that has no value.
MARKS = {f".{letter}" for letter in "_abcdefghijklmnopqrstuvwxyz"}
MARKS |= {"#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
# These mean "missing" only among numbers or yes and no. Among labels "NA" may be a region.
GAPS = BLANKS | MARKS | {"nat", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"}

ANSWERS = {"yes": 1, "y": 1, "true": 1, "1": 1, "1.0": 1}
ANSWERS |= {"no": 0, "n": 0, "false": 0, "0": 0, "0.0": 0}

_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?|\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{2,4}")
_DECORATED = re.compile(r"-?[$€£] ?[\d.,]+|-?[\d.,]+ ?[%$€£]")
_UNSEEN = ("Cf", "Cc")
_COLOURS = re.compile(r"\x1b\[[\d;]*m")  # a terminal's
_PUNCTUATION = str.maketrans(
    "\u2010\u2011\u2012\u2013\u2014\u2018\u2019\u201c\u201d", "-----''\"\""
)


def _notation(group: str, point: str) -> tuple[re.Pattern[str], dict[int, str | None]]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}]\d{{3}})+)"
    number = rf"[+-]?(({whole}([{point}]\d*)?|[{point}]\d+)([eE][+-]?\d+)?|(?i:inf|infinity))"
    return re.compile(number), {**dict.fromkeys(map(ord, group)), ord(point): "."}


_SPACES = " '\u2019\u00a0\u202f\u2009"
_NOTATIONS = (_notation("," + _SPACES, "."), _notation("." + _SPACES, ","))


def trim(text: str) -> str:
    return text.strip().strip("\ufeff\u200b").replace("\u2212", "-")


def fold(text: str) -> str:
    """The text without the differences of case and spacing that are usually accidents."""
    return " ".join(normal(text).split()).casefold()


def normal(text: str) -> str:
    """One spelling of the texts that Unicode holds to differ only in encoding or width."""
    if text.isascii():
        return text
    narrow = (
        unicodedata.normalize("NFKC", letter)
        if unicodedata.decomposition(letter).startswith(("<wide>", "<narrow>", "<noBreak>"))
        else letter
        for letter in text
    )
    return unicodedata.normalize("NFC", "".join(narrow))


def outline(text: str) -> str:
    """What is the same in labels that a reader could take for each other."""
    if not (text.isascii() and text.isprintable()):
        letters = unicodedata.normalize("NFKC", _COLOURS.sub("", text)).translate(_PUNCTUATION)
        text = "".join(x for x in letters if x.isspace() or unicodedata.category(x) not in _UNSEEN)
    return fold(text).rstrip(". ")


def value(text: str) -> float | None:
    """The one number that a text spells, where yes is 1 and no is 0."""
    found = readings([trim(text)])
    return found[0][0] if len(found) == 1 else ANSWERS.get(fold(text))


def readings(texts: Sequence[str]) -> list[list[float]]:
    """The different lists of numbers that the texts spell, with a decimal point or comma."""
    found: list[list[float]] = []
    for pattern, table in _NOTATIONS:
        if all(pattern.fullmatch(text) for text in texts):
            numbers = [float(text.translate(table)) for text in texts]
            if not any("," in text for text in texts):
                return [numbers]  # "1.234" means what it would to pandas
            if numbers not in found:
                found.append(numbers)
    return found


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern, _ in _NOTATIONS)


def looks_numeric(text: str) -> bool:
    return is_number(text) or bool(_DECORATED.fullmatch(text))


def looks_like_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))
