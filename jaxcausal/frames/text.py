"""What text in a cell can mean: nothing, yes or no, a number, or a date."""

import re
from collections.abc import Sequence

BLANKS = {"", "."}
# These mean "missing" only among numbers or yes and no. Among labels "NA" may be a region.
GAPS = BLANKS | {"na", "n/a", "#n/a", "<na>", "nan", "null", "none"}

ANSWERS = {"yes": 1, "y": 1, "true": 1, "1": 1, "1.0": 1}
ANSWERS |= {"no": 0, "n": 0, "false": 0, "0": 0, "0.0": 0}

_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?|\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{2,4}")
_DECORATED = re.compile(r"-?[$€£] ?[\d.,]+|-?[\d.,]+ ?[%$€£]")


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
    return " ".join(text.split()).casefold()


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
