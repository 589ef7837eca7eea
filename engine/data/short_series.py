"""An array of samples × steps × features as one table, in which each sample is a short series of rows."""

from typing import Any

import numpy as np

from .arrays import is_dask
from .forms import STEPS, Form
from .input import Held

LAYOUTS = ("cube", "series")


def as_series(held: Held) -> Held:
    """From the cube that such an array is read as."""
    form = held.form
    if len(form.shape) != 3 or form.several:
        raise ValueError(
            f"layout='series' needs one array of samples × steps × features, but X has the shape {form.shape}"
        )
    count, steps, features = form.shape

    def stacked(matrix: Any) -> Any:
        cube = Form(form.shape, form.axis).folded(matrix if is_dask(matrix) else np.asarray(matrix))
        return cube.reshape(count * steps, features)

    table = Form((count * steps, features), name=form.name, header={STEPS: steps}, origins=form.origins)
    return Held(stacked(held.matrix), table, None if held.mask is None else stacked(held.mask))
