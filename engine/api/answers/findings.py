"""What a fit has found out about whole rows and columns, and its cautions, in words."""

import numpy as np

from ...refit.places import EMPTY, NOISE, STATE, UNUSUAL
from .fit_contents import FitContents

NAMED = 5  # rows or columns in a finding
USELESS = 0.95  # standard deviations: the error of hidden entries, which is 1 for the mean but for chance
PLAINLY_USEFUL = 0.25  # of the variance is left as noise, so that a fill is off by half a standard deviation
SIDES = "row", "column"
CAUTIONS = {
    "skewed": (
        "the residuals are far from their fitted distribution, and lie more on one side. Many outliers may be passing "
        "for noise, so L may be wrong. Mark known faults as missing, take logarithms of skewed data, or pass "
        "rank="
    ),
    "hiding": (
        "some columns show none of the many outliers that the others have, and may be hiding them, so L may be wrong "
        "there. Look at the columns with the fewest flags, and mark known faults as missing, or pass a lower rank="
    ),
    "code": (
        "over a third of most columns is one value, far below all the others, and it was fitted as a measurement. "
        "If it marks a gap, replace it by NaN"
    ),
    "apart": (
        "the fit's starts ended far apart, and none explains the residuals well, so L may be wrong. "
        "Mark known faults as missing, or pass rank="
    ),
}


def _listed(names: list[str], count: int) -> str:
    return ", ".join(names[:NAMED]) + f" and {count - NAMED} more" * (count > NAMED)


def _counted(**counts: int) -> str:
    return " and ".join(f"{count} {name}{'s' * (count != 1)}" for name, count in counts.items() if count)


def _names(fit: FitContents, side: int, numbers: list[int]) -> list[str]:
    """A rank may hold the labels of its own rows alone."""
    known = side or fit.comm is None or fit.form.reading is not None
    return fit.form.names(side, numbers[:NAMED]) if known else list(map(str, numbers))


def _unusual(fit: FitContents, side: int) -> list[str]:
    count, linear = fit.facts[f"outlying_{SIDES[side]}s"], fit.fitted.linear
    columns = np.flatnonzero(linear.parameters[:, STATE] == UNUSUAL).tolist()
    numbers = columns if side else fit.facts.get("first_outlying_rows", [])
    named = f" ({_listed(_names(fit, side, numbers), count)})" * bool(numbers)
    fate = "flagged whole" if linear.law.whole_lines else "kept"
    return [f"far noisier than the rest, and {fate}: {_counted(**{SIDES[side]: count})}{named}"] * bool(count)


def _copies(fit: FitContents, side: int) -> list[str]:
    pairs = fit.facts.get(f"copied_{SIDES[side]}s", [])
    copies, originals = (_names(fit, side, [pair[i] for pair in pairs]) for i in (0, 1))
    names = [f"{copy} = {original}" for copy, original in zip(copies, originals, strict=True)]
    return [f"copies, counted once: {_counted(**{SIDES[side]: len(pairs)})} ({_listed(names, len(pairs))})"] * bool(
        pairs
    )


def _totals(fit: FitContents) -> list[str]:
    if not (totals := fit.facts.get("total_columns")):
        return []
    names = _listed(_names(fit, 1, totals), len(totals))
    return [f"totals of other columns, counted once: {_counted(column=len(totals))} ({names})"]


def _codes(fit: FitContents) -> list[str]:
    codes = fit.kinds.codes if fit.is_table and fit.fitted.judged_by_model else np.zeros(0)
    values = [f"{code:g}" for code in np.unique(codes[~np.isnan(codes)])]
    return [f"taken for gaps: the value {' and '.join(values)}; kinds='real' takes it as it stands"] * bool(values)


def scale_in_words(fit: FitContents) -> list[str]:
    model = fit.judging_model
    if model is None or not (skewed := int(model.kinds.skewed.sum())):
        return []
    components = _counted(component=len(model.factors.strengths)) or "no component"
    return [f"modelled on a logarithmic scale: {_counted(column=skewed)}; X then has {components} about its mean"]


def recoding_in_words(fit: FitContents) -> list[str]:
    recoding, found = fit.recoding, []
    for what, columns in (("angles, which wrap", recoding.angles), ("meters, by their steps", recoding.meters)):
        names = [fit.names[j] if fit.names else str(j) for j in columns[:NAMED].tolist()]
        found += [f"modelled as {what}: {_listed(names, len(columns))}"] * bool(names)
    return found


def findings(fit: FitContents) -> list[str]:
    on_either_side = [found for find in (_unusual, _copies) for side in (1, 0) for found in find(fit, side)]
    return on_either_side + _totals(fit) + _codes(fit) + scale_in_words(fit) + recoding_in_words(fit)


def _unexplained(fit: FitContents) -> float:
    """The noise's share in the variance of L and the noise together, as a mean over the columns. 1 if not known."""
    fitted, rows = fit.fitted, fit.fitted.of_rows
    if rows is None:
        return 1.0
    live = fitted.linear.parameters[:, STATE] != EMPTY
    right = fitted.s[:, None] * fitted.Vt[:, live] / fitted.linear.parameters[live, NOISE]
    signal = np.einsum("kj,kj->j", right, rows.moments.scatter @ right)  # summed over the rows, as their variance is
    return float(np.mean(rows.variance / (rows.variance + signal)))


def useless_fills(fit: FitContents) -> list[str]:
    """A caution, if hidden entries were filled no better than their columns' means would have.

    Hiding them may cost more than the fills did, so it is not done where L plainly explains X."""
    if not fit.modelled.learnt.neighbours and _unexplained(fit.modelled) < PLAINLY_USEFUL:
        return []
    neighbours = fit.modelled.learnt.neighbours or fit.modelled.stage.neighbours
    return [
        "the fills are no better than each column's mean, as nothing in X predicts its entries. Add columns that are "
        "related, or keep the rows in the order of time, or leave the gaps empty"
    ] * bool(neighbours.errors[0] > USELESS)


def cautions(fit: FitContents) -> list[str]:
    found = [CAUTIONS[name] for name in fit.facts.get("doubts", [])]
    if not len(fit.fitted.s):
        found.append("nothing stands above the noise, so L = 0; pass rank= if you know that there is structure")
    added = getattr(fit.form, "shown", None) is not None  # for a regular grid
    empty = _counted(
        row=fit.facts["empty_rows"] * (fit.form.axis is None and not added), column=fit.facts["empty_columns"]
    )
    if empty:
        found.append(f"nothing was observed in {empty}, so L is NaN there")
    return found + [f"{finding}; leave out what is of another kind" for finding in _unusual(fit, 1)]
