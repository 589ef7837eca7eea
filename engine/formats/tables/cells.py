"""What a cell means: a number as people and spreadsheets write it, a missing mark, or text."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from ...data.marks import is_missing as is_missing

_GAPS = dict.fromkeys(("", " ", "?", "NA", "N/A", "n/a", "null", "NULL", "-"), "nan")  # the commonest
_UNIT = r"(?:[$€£¥₹%]|USD|EUR|GBP|CHF)"
_DRESSED = re.compile(rf"(\()?([-+])?\s*{_UNIT}?\s*([-+])?([.,]?\d[\d.,' ]*?(?:[eE][-+]?\d+)?)\s*{_UNIT}?(-)?(?(1)\))")
_FLAGGED = re.compile(
    r"(.*?\d)\s*(?:[bcdefprsuz]{1,3}|[EPR]|\*{1,3}|[†‡]|[(\[][a-zA-Z]{1,2}[)\]])"
)  # provisional, estimated…
_CENSORED = re.compile(r"([<≤>≥])=?\s*(.+)")
_UNDETECTED = re.compile(
    r"(?i)<\s*(?:l?lo[dqr]|[mr]?dl|m?rl|ld|lq)|bdl|blo?[dq]|n\.?d\.?|not detected|below \w+(?: limit)?"
)
_PLAIN: dict[int, Any] = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "\u200b": None}
)
_PLAIN |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full-width forms
_FORMS = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:(?:[{other}' ]\d{{3}})+|(?:,\d\d)+,\d{{3}}))(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def number(cell: Any, decimal: str) -> float | None:
    """The cell's finite value with this decimal mark, or None. Currency and % signs are dropped."""
    if not isinstance(cell, str):
        usable = isinstance(cell, int | float | Decimal) and not isinstance(cell, bool)
        return float(cell) if usable and math.isfinite(cell) else None
    if "_" not in cell and (decimal == "." or "." not in cell):
        try:
            value = float(cell.replace(decimal, "."))
            return value if math.isfinite(value) else None
        except ValueError:
            pass
    match = _DRESSED.fullmatch(cell.translate(_PLAIN).strip())
    if not match or not _FORMS[decimal].fullmatch(match[4]):
        return None
    value = float(re.sub(rf"[^\d{decimal}eE+-]", "", match[4]).replace(decimal, "."))
    return -value if match[1] or "-" in (match[2], match[3], match[5]) else value


def numbers(cells: list[Any], decimal: str) -> np.ndarray:
    """`number` of each, with NaN for None. A column of plain numerals and gaps is converted at once."""
    with suppress(TypeError, ValueError):
        text = "\n".join(cells)  # a column's cells lie scattered in memory, so they are visited only once
        plain = text.replace(decimal, ".").split("\n")
        if "_" not in text and (decimal == "." or "." not in text) and len(plain) == len(cells):
            return np.fromiter(map(float, map(_GAPS.get, plain, plain)), float, len(cells))
    return np.array([number(cell, decimal) for cell in cells], float)


def bare(cell: Any) -> Any:
    """The cell without a status flag, or the sign that it is censored."""
    if not isinstance(cell, str):
        return cell
    match = _FLAGGED.fullmatch(cell.strip()) or _CENSORED.fullmatch(cell.strip())
    return match.groups()[-1] if match else cell


def censoring(cell: Any, decimal: str) -> tuple[int, float] | None:
    """−1 if the value lies below a limit and 1 if above, with that limit, or NaN if the cell does not give it."""
    text = cell.strip() if isinstance(cell, str) else ""
    if _UNDETECTED.fullmatch(text):
        return -1, math.nan
    match = _CENSORED.fullmatch(text)
    limit = number(match[2], decimal) if match else None
    return None if match is None or limit is None else (1 if match[1] in ">≥" else -1, limit)


def looks_numeric(cell: Any) -> bool:
    if number(cell, ".") is not None:
        return True
    return any(number(bare(cell), mark) is not None for mark in ".,") or censoring(cell, ".") is not None


def decimal_votes(cells: Iterable[Any]) -> tuple[int, int, int | None]:
    """How many cells can only have a decimal point, how many only a comma, and the first with a comma
    that could be either, as in 1,234."""
    points, commas, doubtful = 0, 0, None
    for i, cell in enumerate(cells):
        if isinstance(cell, str) and ("," in cell or "." in cell):
            cell = cell if cell[0].isdigit() and cell[-1].isdigit() else bare(cell)
            if "," not in cell and cell[-4:-3] != "." and cell[-1].isdigit():  # the usual case, quickly
                points += number(cell, ".") is not None
                continue
            as_point, as_comma = number(cell, "."), number(cell, ",")
            points += as_comma is None and as_point is not None
            commas += as_point is None and as_comma is not None
            if doubtful is None and "," in cell and as_point is not None and as_comma is not None:
                doubtful = i
    return points, commas, doubtful


def blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def mostly_numbers(cells: list[Any]) -> bool:
    """Judged by some two hundred cells from all over."""
    present = [cell for cell in cells[:: 1 + len(cells) // 2000] if not is_missing(cell)]
    sample = present[:: 1 + len(present) // 200]
    return 2 * sum(map(looks_numeric, sample)) > len(sample)
