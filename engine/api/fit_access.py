"""What the applications, the reports and the estimators take from a `Fit` beyond its public parts."""

from typing import Any

import numpy as np

from ..data.forms import Form, LabelledForm
from ..formats.stores import fits
from ..kernels.rows import Block, Rows
from ..neighbours.learning import Model
from ..refit.new_rows import NewRows
from ..runtimes.layout import host_values
from ..runtimes.second_stage import SecondStage
from .fitted import Fit
from .ordering import sides_of

SAMPLED_ROWS = 2000  # from whose scores a typical row is judged


def entries_of(fit: Fit, rows: slice) -> np.ndarray:
    """These rows of X, where it is in this process, with NaN for a missing entry."""
    assert fit._X.rows is not None
    return host_values(fit._X.rows, rows).real.astype(float)


def without_order(fit: Fit) -> Model:
    """The second stage for the user's rows, each on its own."""
    geometry = sides_of(Form(fit.shape), fit.shape, None, ordered=False).geometry(turned=False, ordered=False)
    return SecondStage(fit._sheet(turned=False), geometry, np.dtype(float), None).model


def spread_arrays(fit: Fit) -> list[Any]:
    """What is spread over the ranks or the workers."""
    return [fit.U, fit._fitted.parameters]


def gathered(fit: Fit, X: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> Fit:
    """The same fit in one process, given all of X and of its `spread_arrays`."""
    return Fit(fit._fitted._replace(U=U, parameters=parameters), fits.Entries(Rows([Block(0, X)])), Form(X.shape))


def with_row_labels(fit: Fit, labels: Any) -> Fit:
    """A gathered fit, whose second stage is to go by these dates, if they are any."""
    return Fit(fit._fitted, fit._X, LabelledForm(fit.shape, rows=labels))


def for_new_rows(fit: Fit) -> NewRows:
    U, parameters = (np.asarray(array[:: 1 + fit.shape[0] // SAMPLED_ROWS]) for array in spread_arrays(fit))
    return NewRows.of(fit.Vt, fit._fitted.linear, U * fit.s, parameters, fit._facts["copied_columns"])
