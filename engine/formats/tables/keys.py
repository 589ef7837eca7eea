"""Columns of numbers that say when a row was taken, and measure nothing."""

import re

import numpy as np

from .headers import YEARS

_YEAR = re.compile(r"(?i)(?:^|[\W_])(?:years?|yr|yyyy|jahr|ann[ée]e|a[ñn]o|anno|jaar|date)(?:$|[\W_])")
_TIME = re.compile(r"(?i)(?:^|[\W_])(?:time(?:stamp)?|date(?:time)?|epoch|m?jd|decimal)(?:$|[\W_])")
_CYCLES = {
    r"month|mon|mo|mm|mn|monat|mois|mes": 12,
    r"day|dd|dy|tag|jour|doy|day.of.(?:year|month|week)|weekday": 366,
    r"hour|hr|hh|stunde|heure": 24,
    r"minute|week|wk": 60,
    r"quarter|qtr|season": 4,
}
LEAST_ROWS, EVEN = 8, 0.15  # a nameless date has so many steps, most within this share of the usual one
TYPOS = 0.1  # of a column named as years may be none
ABBREVIATED = 3  # letters: so short a name, such as mm, may be a unit, so its values must mostly be in order


def is_key(name: str, values: np.ndarray) -> bool:
    """`values` are those that are not missing."""
    if len(values) < 2:
        return False
    steps, whole = np.diff(values), bool((values % 1 == 0).all())
    in_years = bool(values.min() >= YEARS[0] and values.max() <= YEARS[1])
    rising = bool((steps >= 0).all() or (steps <= 0).all()) and bool(steps.any())
    strays = np.count_nonzero((values < YEARS[0]) | (values > YEARS[1]))
    if (strays <= TYPOS * len(values) and _YEAR.search(name)) or (rising and _TIME.search(name)):
        return True
    for names, most in _CYCLES.items():
        if (
            whole
            and re.fullmatch(names, name, re.I)
            and values.min() >= 0
            and values.max() <= most
            and (len(name) > ABBREVIATED or max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.7)
        ):
            return True
    moves = np.abs(steps[steps != 0])
    even = len(values) > LEAST_ROWS and len(moves) > 1 and np.mean(np.abs(moves / np.median(moves) - 1) < EVEN) > 0.8
    return bool(in_years and even and (rising or (whole and np.mean(steps == 1) > 0.7)))
