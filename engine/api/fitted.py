"""The answer of `fit`."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..data.forms import ALL, Form
from ..formats.stores import fits
from ..refit.parts import NEEDS_X
from ..runtimes.fitting import Fitted
from ..runtimes.parts import Formula, Part, lazy_part, picked
from .result import ConvergenceWarning, DataWarning

_ADVICE = {
    "settled": "",
    "max_rank": "; more components stand above the noise, so raise max_rank",
    "unsettled": (
        "; it was still moving after its last pass, so give a lower max_rank or check the data for gross faults"
    ),
    "stopped": "; the callback stopped it early",
    "interrupted": "; it was interrupted",
}
IN_UNITS = ("low_rank", "sparse", "cleaned", "residual", "noise", "standard_error")


def _counted(**counts: int) -> str:
    return " and ".join(f"{count} {name}{'s' * (count != 1)}" for name, count in counts.items() if count)


class Fit:
    """The best estimate of X = L + noise + outliers, with L = U·diag(s)·Vt. Nothing here is proved.

    The parts come as the kind of object that X was, in its shape. Given `rows`, they are those rows of the matrix.
    Under MPI, U and the parts are this rank's rows. On Dask they are lazy. `sparse`, `cleaned`, `residual`
    and `outlier_probability` read X, so leave X as it is until then. Fits come from `fit` and `load`.
    """

    shape: tuple[int, int]  # of the whole matrix
    status: str
    outlier_share: float  # estimated, of the observed entries
    passes: int  # over all of X
    history: list[dict[str, Any]]
    seconds: float

    def __init__(self, fitted: Fitted, X: fits.Entries, form: Form, comm: Any = None, client: Any = None) -> None:
        self.U, self.s, self.Vt = fitted.U, fitted.s, fitted.Vt
        self._fitted, self._X, self._form, self._comm, self._client = fitted, X, form, comm, client
        self._facts = fitted.facts
        self.__dict__.update(self._facts, shape=tuple(self._facts["shape"]))

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def message(self) -> str:
        """The finding in words."""
        share = f"about {100 * self.outlier_share:.2g}% of" if self.outlier_share > 1e-4 else "next to none of"
        return f"rank {self.rank}, and {share} the entries are outliers{_ADVICE[self.status]}"

    def _cautions(self) -> list[str]:
        facts, found = self._facts, []
        if not self.rank:
            found.append("nothing stands above the noise, so L = 0; pass rank= if you know that there is structure")
        empty = _counted(row=facts["empty_rows"] * (self._form.axis is None), column=facts["empty_columns"])
        if empty:
            found.append(f"nothing was observed in {empty}, so L is NaN there")
        if facts["outlying_columns"] or facts["outlying_rows"] > 0.5 * self.shape[0]:
            whole = _counted(row=facts["outlying_rows"], column=facts["outlying_columns"])
            found.append(
                f"all of {whole} is flagged, being far noisier than the rest; leave out what is of another kind"
            )
        return found

    def _reader(self, part: str) -> Callable[[slice], Any]:
        judge, X = self._fitted.judge, self._X if part in NEEDS_X else fits.Entries()
        formula, others = Formula(judge, part), (self.U, self._fitted.traits)
        if self._client is None:
            return Part(formula, X.rows, others)
        return lazy_part(formula, X.lazy, X.mask, others, X.sparse).__getitem__

    def _matrix(self, part: str, rows: Any = ALL) -> Any:
        return picked(self._reader(part), self.U.shape[0], rows)

    def _part(self, part: str, rows: Any) -> Any:
        shaped = self._form.folded if self._X.stored or self._X.sparse else self._form.dressed
        return shaped(self._matrix(part, rows), rows, part in IN_UNITS)

    def low_rank(self, rows: slice | int = ALL) -> Any:
        """L. It has a value for every missing entry, but is NaN in a row or column where nothing was observed."""
        return self._part("low_rank", rows)

    def sparse(self, rows: slice | int = ALL) -> Any:
        """X − L where `outlier_probability` exceeds a half, and exactly zero elsewhere."""
        return self._part("sparse", rows)

    def cleaned(self, rows: slice | int = ALL) -> Any:
        """X, with its outliers and its gaps replaced by L."""
        return self._part("cleaned", rows)

    def residual(self, rows: slice | int = ALL) -> Any:
        """X − L: the noise and the outliers together. It is NaN where X is missing."""
        return self._part("residual", rows)

    def outlier_probability(self, rows: slice | int = ALL) -> Any:
        """Of each entry, judged by what the other entries predict for it. It is zero for a missing one."""
        return self._part("outlier_probability", rows)

    def noise(self, rows: slice | int = ALL) -> Any:
        """The σ of each entry: its row's scale times its column's."""
        return self._part("noise", rows)

    def standard_error(self, rows: slice | int = ALL) -> Any:
        """Of each entry of L, given the rank."""
        return self._part("standard_error", rows)

    def like_input(self, part: Any) -> Any:
        """A whole part with the input's labels. Those of a loaded fit come as an xarray.DataArray."""
        return self._form.dressed(part)

    def summary(self) -> dict[str, Any]:
        """The scalar fields, as `--json` prints them."""
        facts = {name: value for name, value in self._facts.items() if name not in ("history", "spectrum")}
        return {**facts, "rank": self.rank, "message": self.message, "warnings": self._cautions()}

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a Zarr store that `load` opens. It holds a copy of X. Under MPI every rank must call this."""
        self._save(path, force)

    def _save(self, path: str | os.PathLike[str], force: bool, annex: Callable[[Path], None] | None = None) -> None:
        fits.save(path, force, self._fitted._replace(U=self.U), self._X, self._form, self._comm, self._client, annex)

    def __repr__(self) -> str:
        return f"<Fit {self.shape[0]}×{self.shape[1]}, {self.message}>"


def warn_of_fit(fit: Fit, stacklevel: int) -> Fit:
    if fit.status in ("unsettled", "interrupted", "max_rank"):
        warnings.warn(fit.message, ConvergenceWarning, stacklevel=stacklevel)
    for caution in fit._cautions():
        warnings.warn(caution, DataWarning, stacklevel=stacklevel)
    return fit
