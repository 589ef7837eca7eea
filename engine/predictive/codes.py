"""Numbers that stand for "missing", such as −999."""

import re

import numpy as np

_NINES = re.compile(r"-9+\.?9+0*|-9|9\.?9\.?9[.9]*0*|-?3276[78]|65535|-?1e\+(20|30|3\d)|-?9\.9+\d*e\+3\d")
_SMALL_NINES = re.compile(r"-0\.99+")  # these are codes only on more evidence
_ROUND = re.compile(r"-[1-9]0*|-(7{2,}|8{2,})")  # these are codes only where they repeat
GAP = 3.0  # a code lies this many spreads beyond the column's other values, or across zero from all of them
SPIKE = 5  # or, if it is all nines, is this many times commoner than any other value
VARIED = 5  # distinct values, with fewer of which a column holds grades such as −1, 0, 1


def _is_code(code: float, values: np.ndarray) -> bool:
    text, count, rest = format(code, "g"), int(np.count_nonzero(values == code)), values[values != code]
    levels, counts = np.unique(rest, return_counts=True)
    nines = bool(_NINES.fullmatch(text)) and abs(code) > 9
    if not len(rest) or not (
        nines
        or (
            count > 1
            and (len(levels) > VARIED or code <= -100 and min(rest) >= 0 and len(levels) > 1)
            and _ROUND.fullmatch(text)
        )
    ):
        return False
    low, high = np.quantile(rest, [0.02, 0.98])
    reach = GAP * max(float(rest[(rest >= low) & (rest <= high)].std()) if len(rest) > 2 else 0.0, 0.01 * abs(code))
    across = code < 0 <= low and (
        count > SPIKE * np.median(counts) or -code > high or len(levels) > 2 * VARIED and low > 0 and count > 2
    )
    beyond = code < low - reach or code > 2 * max(high, 0) + reach
    return bool(beyond or across or (nines and len(levels) > VARIED and count >= SPIKE * counts.max()))


def _small_code(values: np.ndarray, beside_nines: bool) -> list[float]:
    """Such as −0.99. It must stand apart from the other values. Beside a column with such a code, less will do."""
    levels, counts = np.unique(values, return_counts=True)
    for at in np.flatnonzero((levels <= -0.99) & (levels > -1))[:1].tolist():
        rest, others = np.delete(levels, at), np.delete(counts, at)
        if len(rest) and _SMALL_NINES.fullmatch(format(levels[at], "g")):
            across, common = rest[0] >= 0, counts[at] >= SPIKE * others.max() and len(rest) > VARIED
            if (across or common) if beside_nines else (across and counts[at] > 1 and len(rest) > VARIED):
                return [float(levels[at])]
    return []


def _is_out_of_reach(code: float, values: np.ndarray) -> bool:
    """Whether even a faulty reading of this column would hardly be this number."""
    low, high, reach = values.min(), values.max(), GAP * values.std()
    return bool(code < 0 <= low or not low - reach <= code <= high + reach)


def may_have_codes(x: np.ndarray) -> bool:
    """A quick test for a matrix of numbers. Some column's least or largest value must look like a code, and repeat."""
    for ends in (np.fmin.reduce(x), np.fmax.reduce(x)):
        repeated = np.count_nonzero(x == ends, axis=0) > 1
        if any(_NINES.fullmatch(text) or _ROUND.fullmatch(text) for text in map("{:g}".format, set(ends[repeated]))):
            return True
    return False


def find_codes(columns: list[np.ndarray]) -> list[list[float]]:
    """Each column's codes. One that is evident anywhere also counts where it lies outside a column's other values.
    In a column that does not have it yet, it must lie far outside them."""
    present, found = [values[~np.isnan(values)] for values in columns], []
    for values in present:
        levels, counts = np.unique(values, return_counts=True)
        own: list[float] = []
        for code in dict.fromkeys([*levels[:2], *levels[::-1][:2], *levels[np.argsort(-counts)[:1]]]):
            own += [float(code)] * bool(_is_code(code, values[~np.isin(values, own)]))
        found.append(own)
    known = {code for own in found for code in own if abs(code) > 9}
    for values, own in zip(present, found, strict=True):
        rest = values[~np.isin(values, list(known))]
        outside = [code for code in known if not len(rest) or not rest.min() <= code <= rest.max()]
        taken = [code for code in outside if not len(rest) or code in values or _is_out_of_reach(code, rest)]
        own += [code for code in taken if code not in own]
    nines = any(_NINES.fullmatch(format(code, "g")) for own in found for code in own)
    for values, own in zip(present, found, strict=True):
        own += _small_code(values[~np.isin(values, own)], nines)
    return found
