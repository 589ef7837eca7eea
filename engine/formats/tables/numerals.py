"""How a column writes its numbers, so that a new one looks like the others."""

import math
import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from .cells import number

GLANCE = 100  # cells that show it
ALIKE = 0.9  # of them must have equally many decimals for that to be the column's format
MOST_DIGITS = 12  # a float that is written in full has 17, which says nothing of its precision
_PARTS = re.compile(r"([^\d(+.,-]*)[-+(]?([^\d.,]*)([\d.,' \u00a0\u202f]*\d|\d)[.,]?(?:([eE])[-+]?\d+)?([^\w*†‡)]*)\)?")


class Style(NamedTuple):
    mark: str = "."
    decimals: int | None = None  # the most that any cell has. None if they go by significant digits
    digits: int = MOST_DIGITS
    fixed: bool = False  # whether trailing zeros are written
    exponent: str = ""  # its letter, if numbers have one
    grouping: str = ""
    before: str = ""  # such as a currency
    after: str = ""

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """To what the column can show."""
        if not self.fixed or self.exponent:
            values = np.array([float(f"{value:.{self.digits}g}") for value in values.tolist()])
        return values if self.decimals is None else np.round(values, self.decimals) + 0.0

    def step(self, size: float) -> float:
        """Between the numbers that it can show near this size."""
        by_digits = (
            0.0 if self.fixed and not self.exponent else 10.0 ** (math.floor(math.log10(size or 1)) + 1 - self.digits)
        )
        return max(by_digits, 0.0 if self.decimals is None else 10.0**-self.decimals)

    def written(self, value: float) -> str:
        comma = "," * bool(self.grouping)
        if self.exponent:
            text = f"{abs(value):.{self.digits - 1}{self.exponent}}"
        elif self.fixed and round(value, self.decimals or 0) == float(f"{value:.15g}"):
            text = f"{abs(value):{comma}.{self.decimals}f}"
        else:
            text = f"{abs(value):{comma}.15g}"
        if self.mark != "." or self.grouping:
            text = text.translate({ord("."): self.mark, ord(","): self.grouping})
        return f"{'-' * (value < 0)}{self.before}{text}{self.after}"


def _commonest(items: list[Any]) -> Any:
    return Counter(items).most_common(1)[0][0]


def style_of(cells: Any, mark: str) -> Style:
    """From text as it is written, or from numbers as they print."""
    step = 1 + len(cells) // GLANCE
    sample = cells[::step].tolist() if isinstance(cells, np.ndarray) else cells[::step]
    texts = [
        cell.strip() if isinstance(cell, str) else f"{cell:.15g}".replace(".", mark)
        for cell in sample
        if number(cell, mark) is not None
    ]
    found = [match for match in map(_PARTS.fullmatch, texts) if match]
    if not found:
        return Style(mark)
    wholes, _, fractions = zip(*(match[3].partition(mark) for match in found), strict=True)
    decimals, exponents = list(map(len, fractions)), [match[4] or "" for match in found]
    digits = max(len(re.sub(r"\D", "", match[3]).lstrip("0")) for match in found)
    return Style(
        mark=mark,
        decimals=None if any(exponents) or digits > MOST_DIGITS else max(decimals),
        digits=min(max(digits, 2), MOST_DIGITS),
        fixed=not any(exponents) and digits <= MOST_DIGITS and decimals.count(max(decimals)) >= ALIKE * len(decimals),
        exponent=exponents[0] if all(exponents) else "",
        grouping=next((sign for whole in wholes for sign in whole if not sign.isdigit()), ""),
        before=_commonest([match[1] + match[2] for match in found]),
        after=_commonest([match[5] for match in found]),
    )
