"""Numbers and missing values as people and programs spell them."""

import math
import re

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "(null)", "none", "nil", "missing"}
    | {"-", "--", "–", "—", "?", ".", "\\n"}
)

_SPACERS = " '’\u00a0\u202f\u2009"
_GROUPERS = {".": "," + _SPACERS, ",": "." + _SPACERS}
_NUMBER = {
    mark: re.compile(
        rf"[+\-−]?(?:(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groupers}][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:e[+\-−]?[0-9]+)?|inf|infinity)",
        re.I,
    )
    for mark, groupers in _GROUPERS.items()
}
_PLAIN = {mark: str.maketrans({"−": "-", mark: ".", **dict.fromkeys(each)}) for mark, each in _GROUPERS.items()}
# Signs, brackets and units around a number: "$5", "(5)", "<5", "5 %", "5-", "5 kg", and Fortran's "5.0D+00".
_DECORATION = re.compile(r"^[\s(<>~'=+\-−$€£¥]+|d[+-][0-9]+$|(?: [^\W\d]{1,3}|[\s)%\-$€£¥°*]+)$", re.I)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def fits(cell: str, decimal: str) -> bool:
    return _NUMBER[decimal].fullmatch(cell.strip()) is not None


def is_number(cell: str) -> bool:
    return fits(cell, ".") or fits(cell, ",")


def looks_numeric(cell: str) -> bool:
    """Also true of an amount with a unit, which is no text to drop, though it cannot be read."""
    return is_number(cell) or (len(cell) < 40 and is_number(_DECORATION.sub("", cell.strip())))


def to_number(cell: str, decimal: str) -> float | None:
    """NaN for a missing value, and None for anything else that is not a number."""
    if fits(cell, decimal):
        return float(cell.translate(_PLAIN[decimal]))
    return math.nan if is_missing(cell) else None


def to_vector(cell: str) -> list[float] | None:
    """The numbers in "[1, 2]", "[1 2]" or "{1,2}", or None for anything else."""
    cell = cell.strip()
    if cell[:1] + cell[-1:] not in ("[]", "{}"):
        return None
    values = []
    for item in cell[1:-1].split("," if "," in cell else None):
        value = to_number(item, ".")
        if value is None:
            return None
        values.append(value)
    return values
