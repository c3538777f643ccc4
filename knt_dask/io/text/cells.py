"""Numbers and missing values as people and programs spell them."""

import base64
import math
import re
from contextlib import suppress
from typing import Any, cast

import numpy as np

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "(null)", "none", "nil", "missing"}
    | {"-", "--", "–", "—", "?", ".", "\\n"}
)
SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.I)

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

# Unlike "embedding_model" and "embarked", such a name promises the vectors themselves.
_ENDS_AS_VECTORS = re.compile(r"(?:(?<![A-Za-z])|(?=[A-Z]))(?i:(emb|embed|embedding|vec|vector|latent)s?|features)$")
_FEWEST_ITEMS = 4
_MOST_AXES = 64
_INSPECTED_LENGTH = 1024
_WRAPPED = re.compile(r"(?:\w+\.)*(?:array|tensor|\w*Vector)\(\s*(\[.*\])\s*(?:,\s*\w+=[^\[\]]*)?\)", re.I | re.S)
_SCALAR = re.compile(r"\b(?:(?:np|numpy)\.\w+|tensor)\(([^(),\[\]]*)\)")
_SEPARATORS = re.compile(r"[\s,;:|\[\]{}()\"']+")
# The ends of a vector that was cut at its commas, with a bracket or with the cell beside them.
_FRAGMENT = re.compile(
    r"(?:^|:)\s*[\[{]+\s*-?\d[\d.e+-]*$|^-?\d[\d.e+-]*\s*[\]}]+$"
    r"|\t-?\d+\.[\de+-]+$|^-?\d+\.[\de+-]+\t|^[^\s,]+[ ;|]-?\d\.\d{4}[\de+-]*$"
)
_BASE64 = re.compile(r"(\\x)?[A-Za-z0-9+/]{22,}={0,2}")
_SERIALISED = (b"\x93NUMPY", b"\x80\x02", b"\x80\x03", b"\x80\x04\x95", b"\x80\x05\x95")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def fits(cell: str, decimal: str) -> bool:
    return _NUMBER[decimal].fullmatch(cell.strip()) is not None


def is_number(cell: str) -> bool:
    return fits(cell, ".") or fits(cell, ",")


def looks_numeric(cell: str) -> bool:
    """Also true of an amount with a unit, which is no text to drop, though it cannot be read."""
    return is_number(cell) or (len(cell) < 40 and is_number(_DECORATION.sub("", cell.strip())))


def holds_numbers(cell: str) -> bool:
    return looks_numeric(cell) or to_vector(cell) is not None


def to_number(cell: str, decimal: str) -> float | None:
    """NaN for a missing value, and None for anything else that is not a number."""
    if fits(cell, decimal):
        return float(cell.strip().translate(_PLAIN[decimal]))
    return math.nan if is_missing(cell) else None


def to_vector(cell: str) -> list[float] | None:
    """The numbers in "[1, 2]", "[1 2]", "{1,2}" and what Python prints for arrays, or None for anything else."""
    cell = cell.strip()
    if not cell.endswith(("]", "}", ")")):
        return None
    if wrapped := _WRAPPED.fullmatch(cell):
        cell = wrapped[1]
    if "(" in cell[1:]:
        cell = _SCALAR.sub(r"\1", cell)
    for _ in range(_MOST_AXES):
        if cell[:1] + cell[-1:] != "[]" or (inner := cell[1:-1].strip())[:1] + inner[-1:] != "[]":
            break
        cell = inner
    items = cell[1:-1].split("," if "," in cell else None)
    # A short tuple is a place, an interval or a colour.
    if cell[:1] + cell[-1:] not in (("[]", "{}", "()") if len(items) >= _FEWEST_ITEMS else ("[]", "{}")):
        return None
    if cell.isascii() and "_" not in cell:
        with suppress(ValueError):
            return list(map(float, items))
    values = [to_number(item, ".") for item in items]
    return None if None in values else cast(list[float], values)


def is_printed_vector(cell: str) -> bool:
    # NumPy prints a long vector with "..." for its middle. That is a fault to report, not text.
    return to_vector(cell.replace("...,", "").replace("...", "")) is not None


def names_vectors(name: str) -> bool:
    return bool(_ENDS_AS_VECTORS.search(name))


def resembles_vector(cell: Any) -> bool:
    """Whether a cell has a vector in it, in any form."""
    if isinstance(cell, str):
        return _spells_vector(cell[:_INSPECTED_LENGTH].strip())
    if isinstance(cell, bytes):
        if cell.startswith(_SERIALISED):
            return True
        head = cell[:_INSPECTED_LENGTH]
        is_text = head.isascii() and b"\0" not in head
        return _spells_vector(head.decode().strip()) if is_text else _packs_floats(cell)
    if isinstance(cell, dict):
        items = list(cell.values())
        return sum(isinstance(item, float) for item in items) >= 2 * _FEWEST_ITEMS or any(map(resembles_vector, items))
    if not isinstance(cell, list):
        return False
    items = [item[1] if isinstance(item, tuple) else item for item in cell[:100]]  # a map's pairs
    if len(items) >= 4 * _FEWEST_ITEMS and all(isinstance(item, int) for item in items):
        return True
    numbers = sum(map(_is_coordinate, items))
    return numbers >= max(_FEWEST_ITEMS, len(items) / 2) or any(map(resembles_vector, items[:3]))


def _is_coordinate(item: Any) -> bool:
    if isinstance(item, dict):  # as some writers of Parquet wrap each item
        return len(item) == 1 and _is_coordinate(*item.values())
    if isinstance(item, str):
        return "." in item and is_number(item)
    return isinstance(item, float) or (isinstance(item, bytes) and len(item) == 2)  # a float16 or bfloat16


def _spells_vector(text: str) -> bool:
    if _FRAGMENT.search(text):
        return True
    if _BASE64.fullmatch(text):
        with suppress(ValueError):
            if _packs_floats(bytes.fromhex(text.removeprefix("\\x").removeprefix("0x"))):
                return True
        with suppress(ValueError):
            return _packs_floats(base64.b64decode(text))
    items = [item for item in _SEPARATORS.split(_SCALAR.sub(r"\1", text)) if item]
    numbers = [item for item in items if fits(item, ".")]
    fractions = sum(not item.lstrip("+-").isdigit() for item in numbers)
    is_most = 5 * len("".join(numbers)) >= 3 * len("".join(items))
    return is_most and (fractions >= _FEWEST_ITEMS or len(numbers) >= 4 * _FEWEST_ITEMS)


def _packs_floats(raw: bytes) -> bool:
    """Random bytes read as floats of every size. Those of a vector are all moderate."""
    for kind in ("<f4", "<f8", ">f4", ">f8"):
        count, rest = divmod(len(raw), np.dtype(kind).itemsize)
        if count >= _FEWEST_ITEMS and not rest:
            sizes = [abs(value) for value in np.frombuffer(raw, kind)[:256].tolist() if value]
            if len(sizes) >= _FEWEST_ITEMS and all(1e-9 < size < 1e5 for size in sizes):
                return True
    return False
