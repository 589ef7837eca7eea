"""The principal components of a fit."""

import math
from typing import Any

import numpy as np

from ...model.principal import PrincipalComponents, moments, principal_axes
from ...refit.places import EMPTY, NOISE, STATE
from ...runtimes.fitting import row_noise, summarised
from ...runtimes.local import communicator
from ..feature_weights import feature_weights
from .fit_contents import FitContents


def _weighted(contents: FitContents, weights: Any) -> tuple[np.ndarray, float]:
    """The Gram matrix of the features' factor under these weights, and the weighted sum of their noise's variance.

    The weights are scaled to a mean of 1, so that equal ones change nothing."""
    fitted, cube = contents.fitted, contents.form.axis is not None
    factor, parameters = (fitted.U, np.asarray(fitted.parameters)) if cube else (fitted.Vt.T, fitted.linear.parameters)
    live, noise = parameters[:, STATE] != EMPTY, row_noise(parameters) if cube else parameters[:, NOISE]
    with communicator(contents.comm if cube else None) as ranks:  # a cube's cells are spread over the ranks
        w = ranks.together(lambda: feature_weights(contents.form, weights, live))
        total, count, variance = ranks.allreduce([w.sum(), live.sum(), w[live] @ noise[live] ** 2])
        gram = ranks.allreduce(np.asarray(factor.T @ (w[:, None] * factor.conj())))
    if not total > 0:
        raise ValueError("the weights of all observed features are zero")
    return gram * (count / total), variance * count / total


def principal_components(contents: FitContents, weights: Any = None) -> PrincipalComponents:
    """Samples are the rows of a table and the columns of a cube's matrix."""
    fitted, cube = contents.fitted, contents.form.axis is not None
    U, s, V = fitted.U, fitted.s, fitted.Vt.T
    of_rows = fitted.of_rows or summarised(np.asarray(U), np.asarray(fitted.parameters))
    live_columns, empty_rows = fitted.linear.parameters[:, STATE] != EMPTY, fitted.parameters[:, STATE] == EMPTY
    # The roots of the noise's variance, summed over the rows and over the columns.
    noises = [math.sqrt(of_rows.variance), math.hypot(*fitted.linear.parameters[live_columns, NOISE].tolist())]
    gram = None
    if weights is not None:
        gram, variance = _weighted(contents, weights)
        noises[not cube] = math.sqrt(variance)
    if cube:
        samples, scores, empty = moments(V, live_columns), V, ~live_columns
        features = U + np.where(empty_rows, np.nan, 0)[:, None]
    else:
        samples, scores, empty = of_rows.moments, U, empty_rows
        features = np.where(live_columns[:, None], V, np.nan)
    axes = principal_axes(samples, s, noises[0] * noises[1] / math.sqrt(samples.size), gram)
    scores = ((scores - samples.mean) * s) @ axes.turn + np.where(empty, np.nan, 0)[:, None]
    loadings = (features @ axes.back.T).T
    return PrincipalComponents(features @ (samples.mean * s), loadings, scores, axes.variance, axes.ratio)
