"""How tables mark a missing cell, and how a column of identifiers shows. Files and data frames share these rules."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

MISSING = {"", "?", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "<na>", "\\n", ".", "-", "--"}
MISSING |= {"–", "—", "..", "...", "#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "#null!", ":"}
MISSING |= {f":{gap}{flag}" for gap in ("", " ") for flag in "bcdnuz"}  # Eurostat's, with its reason
EXACT_INTEGERS = 2**53  # float64 merges neighbouring integers beyond this
GLANCE = 200  # cells that show how a column is written
_WHOLE = re.compile(r"-?\d{1,40}")
_IDENTIFIER = re.compile(
    r"(?i:(?:^|[\W_])(?:id|zip\d?|plz|fips|postal|(?:zip|post|postal)[\W_]?code)$|^(?:id[\W_].*|code|key))$|[a-z]I[Dd]$"
)


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in MISSING
    return cell is None or (isinstance(cell, float | np.floating) and math.isnan(cell))


def too_long_for_floats(cells: Sequence[Any]) -> bool:
    """Whether these are mostly integers that float64 would merge, as 64-bit keys are."""
    head = list(cells[:GLANCE])
    whole = [abs(int(cell)) for cell in head if _WHOLE.fullmatch(str(cell))]
    long = sum(value > EXACT_INTEGERS for value in whole)
    return bool(long) and 2 * long > sum(not is_missing(str(cell)) for cell in head)


def identifies(name: str, cells: Sequence[Any]) -> bool:
    """Whether a column of whole numbers names its rows: by its own name, by leading zeros, or by their length."""
    padded = any(re.fullmatch(r"0\d+", str(cell)) for cell in cells[:GLANCE])
    return bool(_IDENTIFIER.search(name)) or padded or too_long_for_floats(cells)
