"""Each row's update as one compiled loop, for LANES rows at once. plain.py is the reference, step for step.

Every array of a `Work` has one vector of lanes in each of its rows: one for each column of X, or for each score.
"""

from typing import Any, NamedTuple

import numpy as np

from ..compiler.gemm import ADD, NOTHING, gemm
from ..compiler.jit import helper, kernel
from ..compiler.lanes import (
    LANES,
    SQUARE,
    absolute,
    any_lane,
    exp,
    frexp,
    lane_sum,
    load,
    log,
    sqrt,
    store,
    transpose_square,
    where,
    zeros,
)
from ..compiler.simd import address
from ..protocols import Array
from . import problem as p

# Rows of `Work.row`. The first ones are the fields of `Solved`, less its two matrices.
RAW, FREEDOM, VARIANCE, PRIOR_WEIGHT, WEIGHT, FLOOR, SEEN, KEPT, COST = range(9)
TIE_FLOOR, LOADING_ERROR, LOG_DETERMINANT, ROW_NUMBERS = range(9, 13)
LOG_2 = float(np.log(2))


class Operands(NamedTuple):
    """A `RowModel`, in the working type."""

    V: Array
    whitener: Array
    probe: Array
    pairs: Array  # no columns unless exact, and the same for `form`
    form: Array
    omega: Array  # T·Tᵀ: packed if exact, and else its diagonal
    mean: Array
    prior: Array
    loading_error: Array
    importance: Array
    left: Array  # 1 − leverage
    predictive: Array
    cut: float
    row_freedom: float
    row_size: float
    resolution: float
    rounding: float
    log_prior: float
    mean_predictive: float
    step_tolerance: float
    exact: bool
    zeros_count: bool


class Work(NamedTuple):
    residual: Array
    precision: Array  # 0 for a missing entry, and negative for one that is never cut
    weights: Array  # below the precision's size just where the entry is cut
    spare: Array  # the weighted residuals, between steps
    scores: Array
    slope: Array
    change: Array
    turned: Array  # scores, or their change, times the whitener
    covariance: Array
    hessian: Array
    row: Array
    sums: Array  # the rows' side of the column sums
    sums_turned: Array  # the same with a row for each lane


@helper
def _times(A: Array, transposed: bool, B: Array, C: Array) -> None:
    """C = A·B or Aᵀ·B, for lanes B and C."""
    size, (rows, depth), (down, across) = A.itemsize, A.shape, A.strides
    if transposed:
        rows, depth, down, across = depth, rows, across, down
    left, wide = (address(A), down, across), LANES * size
    gemm(size, left, (address(B), wide), (address(C), wide), (rows, LANES, depth), 0 * size, NOTHING)


@helper
def _squares(A: Array, count: int) -> Any:
    total = zeros(A)
    for a in range(count):
        total += load(A, a) * load(A, a)
    return total


@helper
def _multiplied(product: tuple[Any, Any], factor: Any) -> tuple[Any, Any]:
    """A product as `frexp` has it, so that it cannot overflow. One logarithm of it stands for one of each factor."""
    rest, exponent = frexp(product[0] * factor)
    return rest, product[1] + exponent


@helper
def _distance(model: Operands, work: Work) -> Any:
    total = zeros(work.row)
    for a in range(len(model.mean)):
        away = load(work.scores, a) - model.mean[a]
        total += away * away * model.prior[a]
    return total


@helper
def _floor(model: Operands, work: Work) -> Any:
    size = _squares(work.scores, len(model.mean)) / len(model.V)
    relative = size / model.row_size
    rounding = max(relative * model.resolution, size * model.rounding**2)
    _times(model.whitener, True, work.scores, work.turned)
    quietest = max(min(relative, 1.0) * p.QUIETEST, min(_squares(work.turned, len(model.mean)) / p.MOST_LEVERAGE, 1.0))
    return max(quietest, max(rounding, load(work.row, TIE_FLOOR))) + p.TINY


@helper
def _noise(model: Operands, work: Work) -> Any:
    raw, freedom, prior = max(load(work.row, RAW), p.TINY), load(work.row, FREEDOM), model.row_freedom
    drawn_in = (prior + freedom * raw) / (prior + freedom)
    alike = (prior + freedom) * log(drawn_in) + log(1.0 + freedom / prior)
    own = min(raw, max(raw * (freedom / (freedom + p.UNLIKE_SLOPE)), 1.0))
    logarithm = log(own)
    unlike = freedom * (logarithm + raw / own - 1.0) + p.UNLIKE_COST + max(logarithm, 0.0) * p.UNLIKE_SLOPE
    return max(where(alike < unlike, drawn_in, own), _floor(model, work))


@helper
def _weight(precision: Any, z2: Any, inside: Any) -> Any:
    return absolute(precision) / where(inside, 1.0, z2 + 1.0)


@helper
def _set_weight(model: Operands, work: Work, j: int, weight: Any, sums: tuple[Any, Any]) -> tuple[Any, Any]:
    """Also the weighted residual, while both are in registers. Adds to the `sums` for LOADING_ERROR and WEIGHT."""
    store(work.spare, j, weight * load(work.residual, j))
    store(work.weights, j, weight)
    return sums[0] + weight * model.loading_error[j], sums[1] + weight * model.importance[j]


@helper
def _keep(work: Work, sums: tuple[Any, Any]) -> None:
    store(work.row, LOADING_ERROR, sums[0])
    store(work.row, WEIGHT, sums[1])


@helper
def _weigh(model: Operands, work: Work, variance: Any, cut: float, by_column: Array) -> None:
    """By the residuals alone, over the rows' variance times that of each column, if there are any."""
    inverse, sums = 1.0 / variance, (zeros(work.row), zeros(work.row))
    for j in range(len(model.V)):
        r, precision = load(work.residual, j), load(work.precision, j)
        z2 = r * r * precision * inverse * (1.0 / by_column[j] if len(by_column) else 1.0)
        sums = _set_weight(model, work, j, _weight(precision, z2, z2 < cut), sums)
    _keep(work, sums)


@helper
def _reweigh(model: Operands, work: Work, cut: float, going: Any) -> Any:
    """Of the rows that are `going`, by what the other entries predict. Returns how many entries changed sides."""
    n, inverse, changes = len(model.V), 1.0 / load(work.row, VARIANCE), zeros(work.row)
    sums = zeros(work.row), zeros(work.row)
    if not model.exact:
        for j in range(n):
            r, precision, weight = load(work.residual, j), load(work.precision, j), load(work.weights, j)
            z2, left = r * r * precision * inverse, model.left[j]
            inside = z2 < where(weight >= precision, zeros(work.row) + cut * left, cut / left)
            sums = _set_weight(model, work, j, where(going, _weight(precision, z2, inside), weight), sums)
        _keep(work, sums)
        return changes
    _times(model.form, False, work.covariance, work.spare)
    worst = zeros(work.row)
    for j in range(n):
        r, precision = load(work.residual, j), load(work.precision, j)
        leverage, was = load(work.spare, j) * precision, load(work.weights, j) >= precision
        left_out = r * r * precision * inverse / max(where(was, 1.0 - leverage, 1.0 + leverage), p.LEAST_FREEDOM)
        worst = max(worst, where(was, left_out, 0.0))
        store(work.spare, j, left_out)
    for j in range(n):
        r, precision, weight = load(work.residual, j), load(work.precision, j), load(work.weights, j)
        z2, left_out, was = r * r * precision * inverse, load(work.spare, j), weight >= precision
        inside = (left_out < cut) | ((left_out < worst) & (z2 < cut) & was)
        changes += where((inside & ~was) | (was & ~inside), zeros(work.row) + 1.0, 0.0)
        sums = _set_weight(model, work, j, where(going, _weight(precision, z2, inside), weight), sums)
    _keep(work, sums)
    return changes


@helper
def _place(a: int, b: int, k: int) -> int:
    """Of the entry (a, b), with a ≤ b, in a packed matrix."""
    return a * k - a * (a + 1) // 2 + b


@helper
def _invert(work: Work, k: int, going: Any, rounding: float) -> Any:
    """The covariance from the Hessian, which becomes the transposed inverse of its Cholesky factor.
    Returns the Hessian's log determinant."""
    M, log_determinant = work.hessian, zeros(work.row)
    for j in range(k):
        own = pivot = load(M, _place(j, j, k))
        for a in range(j):
            total = zeros(M)
            for b in range(a + 1):
                total += load(M, _place(b, a, k)) * load(M, _place(b, j, k))
            store(work.change, a, total)
            pivot -= total * total
        pivot = max(pivot, own * (rounding / p.ROUNDING))
        inverse_root = 1.0 / sqrt(pivot)
        log_determinant += log(pivot)
        for b in range(j):
            total = zeros(M)
            for a in range(b, j):
                total -= load(work.change, a) * load(M, _place(b, a, k))
            store(M, _place(b, j, k), total * inverse_root)
        store(M, _place(j, j, k), inverse_root)
    for a in range(k):
        for b in range(a, k):
            total = zeros(M)
            for c in range(b, k):
                total += load(M, _place(a, c, k)) * load(M, _place(b, c, k))
            store(work.covariance, _place(a, b, k), where(going, total, load(work.covariance, _place(a, b, k))))
    return log_determinant


@helper
def _newton(model: Operands, work: Work, ridge: Any, going: Any) -> Any:
    """The change of the scores by each row's own Hessian. Returns its log determinant."""
    k, loading_error, prior_weight, M = (
        len(model.mean),
        load(work.row, LOADING_ERROR),
        load(work.row, PRIOR_WEIGHT),
        work.hessian,
    )
    _times(model.pairs, True, work.weights, M)
    for at in range(len(model.omega)):
        store(M, at, load(M, at) + loading_error * model.omega[at])
    for a in range(k):
        store(M, _place(a, a, k), load(M, _place(a, a, k)) + ridge + prior_weight * model.prior[a])
    log_determinant = _invert(work, k, going, model.rounding)
    for c in range(k):
        total = zeros(M)
        for b in range(c + 1):
            total += load(M, _place(b, c, k)) * load(work.slope, b)
        store(work.turned, c, total)
    for a in range(k):
        total = zeros(M)
        for c in range(a, k):
            total += load(M, _place(a, c, k)) * load(work.turned, c)
        store(work.change, a, total)
    return log_determinant


@helper
def _descent(model: Operands, work: Work, ridge: Any, going: Any) -> Any:
    """The direction of the change by a diagonal Hessian. Returns its log determinant."""
    loading_error, prior_weight, log_determinant = (
        load(work.row, LOADING_ERROR),
        load(work.row, PRIOR_WEIGHT),
        zeros(work.row),
    )
    for a in range(len(model.mean)):
        hessian = load(work.row, WEIGHT) + loading_error * model.omega[a] + ridge + prior_weight * model.prior[a]
        inverse = 1.0 / hessian
        log_determinant += log(hessian)
        store(work.covariance, a, where(going, inverse, load(work.covariance, a)))
        store(work.change, a, load(work.slope, a) * inverse)
    return log_determinant


@helper
def _step(model: Operands, work: Work, going: Any, annealing: bool) -> Any:
    """Weighted least squares for the rows that are `going`. Returns the cost saved."""
    (n, k), row = model.V.shape, work.row
    loading_error, prior_weight, ridge = (
        load(row, LOADING_ERROR),
        load(row, PRIOR_WEIGHT),
        (load(row, WEIGHT) + 1.0 / n) * model.rounding,
    )
    _times(model.V, True, work.spare, work.slope)
    for a in range(k):
        store(
            work.slope, a, load(work.slope, a) - prior_weight * model.prior[a] * (load(work.scores, a) - model.mean[a])
        )
    if not annealing:
        _times(model.whitener, True, work.scores, work.turned)
        _times(model.whitener, False, work.turned, work.change)
        for a in range(k):
            store(work.slope, a, load(work.slope, a) - loading_error * load(work.change, a))
    log_determinant = _newton(model, work, ridge, going) if model.exact else _descent(model, work, ridge, going)
    store(row, LOG_DETERMINANT, where(going, log_determinant, load(row, LOG_DETERMINANT)))
    _times(model.V, False, work.change, work.spare)
    gain, curvature, length = zeros(row), zeros(row), zeros(row) + 1.0
    for a in range(k):
        change = load(work.change, a)
        gain += change * load(work.slope, a)
        curvature += change * change * (ridge + prior_weight * model.prior[a] + loading_error * model.omega[a])
    if not model.exact:
        for j in range(n):
            curvature += load(work.weights, j) * load(work.spare, j) * load(work.spare, j)
        length = gain / (curvature + p.TINY)
    length = where(going, length, 0.0)
    for a in range(k):
        store(work.scores, a, load(work.scores, a) + length * load(work.change, a))
    for j in range(n):
        store(work.residual, j, load(work.residual, j) - length * load(work.spare, j))
    return gain * length


@helper
def _measure(model: Operands, work: Work, cut: float, retained: float, going: Any) -> Any:
    """The mean squared residual and its degrees of freedom. Returns whether too few entries are kept."""
    k, row = len(model.mean), work.row
    seen, lost, squares, from_prior = load(row, SEEN), zeros(row), zeros(row), zeros(row)
    for j in range(len(model.V)):
        r, precision, weight = load(work.residual, j), load(work.precision, j), load(work.weights, j)
        squares += where(weight >= precision, r * r * weight, 0.0)
        lost = where(weight >= precision, lost, lost + 1.0)
    for a in range(k):
        from_prior += load(work.covariance, _place(a, a, k) if model.exact else a) * model.prior[a]
    kept, determined = seen - lost, k - load(row, PRIOR_WEIGHT) * from_prior
    freedom = max(kept - determined, kept * p.LEAST_FREEDOM)
    short = kept * 2.0 < min(seen + determined, seen * 2.0) - 0.5
    raw = where(short, load(row, VARIANCE) * (cut / p.MEDIAN), squares / (freedom + p.TINY)) / retained
    store(row, RAW, where(going, raw, load(row, RAW)))
    store(row, FREEDOM, where(going, where(short, seen, freedom), load(row, FREEDOM)))
    store(row, KEPT, kept)
    return short


@helper
def _anneal(model: Operands, work: Work) -> None:
    row, product = work.row, (zeros(work.row) + 1.0, zeros(work.row))
    for j in range(len(model.V)):
        r = load(work.residual, j)
        z2 = r * r * absolute(load(work.precision, j)) * (1.0 / model.predictive[j])
        product = _multiplied(product, where(z2 > p.TINY, z2, 1.0))
    logs = log(product[0]) + product[1] * LOG_2
    size = exp(logs / max(load(row, SEEN), 1.0)) / p.GEOMETRIC_MEAN
    store(row, VARIANCE, size * model.mean_predictive)
    store(row, PRIOR_WEIGHT, 1.0 / max(load(row, VARIANCE), 1.0))
    _weigh(model, work, size, p.NARROW_CUT, model.predictive)
    going = size == size
    for _ in range(p.ANNEALING_STEPS):
        _step(model, work, going, np.bool_(True))
        short = _measure(model, work, p.NARROW_CUT, p.NARROW_RETAINED, going)
        before, variance = load(row, VARIANCE), _noise(model, work)
        suspect = variance > 1.0 + sqrt(2.0 / model.row_freedom + 2.0 / (load(row, FREEDOM) + 1.0)) * p.SUSPECT
        closing = ~short & (suspect | (variance < before * p.SLOWEST_FALL))
        falling = min(max(variance, before * p.FASTEST_FALL), before * p.SLOWEST_FALL)
        store(row, VARIANCE, where(going, where(closing, falling, variance), before))
        store(
            row,
            PRIOR_WEIGHT,
            min((p.SCORE_FREEDOM + len(model.mean)) / (_distance(model, work) + p.SCORE_FREEDOM), 1.0),
        )
        _reweigh(model, work, p.NARROW_CUT, going)
        going = going & closing
        if not any_lane(going):
            break


@helper
def _prior_weight(model: Operands, work: Work, deviation: Any) -> Any:
    """Sets it, and returns its cost."""
    sparsity, determined = len(model.V) / max(load(work.row, SEEN), 1.0), zeros(work.row)
    for a in range(len(model.mean)):
        determined += 1.0 / (1.0 + sparsity * model.prior[a])
    g = (determined + p.SCORE_FREEDOM) / (_distance(model, work) / deviation + p.SCORE_FREEDOM)
    store(work.row, PRIOR_WEIGHT, g * deviation)
    return (g - 1.0 - log(g)) * p.SCORE_FREEDOM + log(1.0 + determined / p.SCORE_FREEDOM)


@helper
def _entries_cost(model: Operands, work: Work, variance: Any) -> Any:
    total, inverse, product = zeros(work.row), 1.0 / variance, (zeros(work.row) + 1.0, zeros(work.row))
    for j in range(len(model.V)):
        r = load(work.residual, j)
        z2 = r * r * load(work.precision, j) * inverse
        total += absolute(min(z2, model.cut))
        product = _multiplied(product, max(z2 * (1.0 / model.cut), 1.0))
    return total + log(product[0]) + product[1] * LOG_2


@helper
def _solve(model: Operands, work: Work, cold: bool, steps: int) -> None:
    k, row, prior = len(model.mean), work.row, model.row_freedom
    if cold:
        _anneal(model, work)
    variance, seen = _noise(model, work), load(row, SEEN)
    cost = _prior_weight(model, work, sqrt(variance))
    prior_weight, logarithm, everyone = load(row, PRIOR_WEIGHT), log(variance), seen == seen
    store(row, VARIANCE, variance)
    alike = (logarithm + 1.0 / variance - 1.0) * prior + log(1.0 + load(row, FREEDOM) / prior)
    cost += min(alike, max(logarithm, 0.0) * p.UNLIKE_SLOPE + p.UNLIKE_COST)
    if cold:
        _reweigh(model, work, model.cut, everyone)
    else:
        _weigh(model, work, variance, model.cut, model.predictive[:0])
    going = everyone
    for _ in range(steps):
        gain = _step(model, work, going, np.bool_(False))
        changes = _reweigh(model, work, model.cut, going)
        going = going & (changes > 0.0 if model.exact else gain > variance * (model.step_tolerance * k))
        if not any_lane(going):
            break

    short = _measure(model, work, model.cut, 1.0, everyone)
    _times(model.whitener, True, work.scores, work.turned)
    of_u, of_v = (
        prior_weight * _distance(model, work) / variance,
        load(row, LOADING_ERROR) * _squares(work.turned, k) / variance,
    )
    kept, before = load(row, KEPT), load(row, FREEDOM)
    freedom = where(short, before, max((kept - of_u + before) * 0.5 - of_v, kept * p.LEAST_FREEDOM))
    cost += _entries_cost(model, work, variance) + of_u + of_v + seen * logarithm + load(row, LOG_DETERMINANT)
    cost += model.log_prior - log(prior_weight) * k
    store(row, RAW, load(row, RAW) * before / (freedom + p.TINY))
    store(row, FREEDOM, freedom)
    store(row, FLOOR, _floor(model, work))
    store(row, PRIOR_WEIGHT, where(seen > 0.0, prior_weight, 0.0))
    store(row, COST, where(seen > 0.0, cost, 0.0))


@helper
def _turn_in(A: Array, first: int, lanes: Array) -> None:
    """LANES rows of A become lanes."""
    width = A.shape[1]
    for i in range(0, LANES, SQUARE):
        for j in range(0, width, SQUARE):
            transpose_square(A, (first + i) * width + j, width, lanes, j * LANES + i, LANES)


@helper
def _read(model: Operands, work: Work, Y: Array, P: Array, first: int) -> None:
    """Y has NaN for a missing entry, and P, if there is one, the signed precisions."""
    n, seen, total, one = len(model.V), zeros(work.row), zeros(work.row), zeros(work.row) + 1.0
    _turn_in(Y, first, work.residual)
    if len(P):
        _turn_in(P, first, work.precision)
    _times(model.V, False, work.scores, work.spare)
    for j in range(n):
        y = load(work.residual, j)
        live = y == y
        y = where(live, y, 0.0)
        store(work.precision, j, where(live, load(work.precision, j) if len(P) else one, 0.0))
        store(work.residual, j, y - load(work.spare, j))
        seen, total = where(live, seen + 1.0, seen), total + absolute(y)
    blank = (total == 0.0) & (seen > 0.0)
    if any_lane(blank) and not model.zeros_count:
        seen = where(blank, 0.0, seen)
        for j in range(n):
            store(work.precision, j, where(blank, 0.0, load(work.precision, j)))
    store(work.row, SEEN, seen)


@helper
def _add_products(work: Work, entries: Array, total: Array) -> None:
    """total += entries · sumsᵀ, over the lanes."""
    (n, width), size, padded = total.shape, total.itemsize, work.sums_turned.shape[1]
    for i in range(0, LANES, SQUARE):
        for a in range(0, width, SQUARE):
            transpose_square(work.sums, a * LANES + i, LANES, work.sums_turned, i * padded + a, padded)
    left, right = (address(entries), LANES * size, size), (address(work.sums_turned), padded * size)
    gemm(size, left, right, (address(total), width * size), (n, width, LANES), ADD + 0 * size, NOTHING)


@helper
def _add_sums(model: Operands, work: Work, counts: Array, first_order: Array, second_order: Array) -> None:
    """See `ColumnSums`. `spare` holds the weighted residuals, and `turned` the whitened scores."""
    (n, k), inverse = model.V.shape, 1.0 / load(work.row, VARIANCE)
    one, length = zeros(work.row) + 1.0, zeros(work.row) + p.TINY
    for j in range(n):
        e, precision, weight = load(work.spare, j), load(work.precision, j), load(work.weights, j)
        live, inside = where(weight > 0.0, one, 0.0), weight >= precision
        length += e * e
        counts[j, 0] += lane_sum(live)
        counts[j, 1] += lane_sum(where(inside, live, 0.0))
        counts[j, 2] += lane_sum(weight)
        counts[j, 3] += lane_sum(where(inside, e * load(work.residual, j) * inverse, 0.0))
    _times(model.probe, True, work.spare, work.sums[k:])
    for a in range(first_order.shape[1]):
        store(work.sums, a, load(work.turned, a) * inverse if a < k else load(work.sums, a) / length)
    _add_products(work, work.spare, first_order)
    if model.exact:
        for a in range(k):
            for b in range(a, k):
                store(work.sums, _place(a, b, k), load(work.turned, a) * inverse * load(work.turned, b))
                store(work.sums, len(model.omega) + _place(a, b, k), load(work.covariance, _place(a, b, k)))
        _add_products(work, work.weights, second_order)


@kernel
def update_rows(
    Y: Array, P: Array, model: Operands, work: Work, cold: bool, steps: int,
    scores: Array, covariance: Array, numbers: Array,
    counts: Array, first_order: Array, second_order: Array,
) -> None:  # fmt: skip
    """Y and P have whole blocks of rows and of columns. `scores`, `covariance` and `numbers` have a column for each
    row, and hold its start. The sums are added to if `counts` has rows."""
    blocks = len(Y) // LANES
    for block in range(blocks):
        for a in range(len(scores)):
            store(work.scores, a, load(scores, a * blocks + block))
        for a in range(len(numbers)):
            store(work.row, a, load(numbers, a * blocks + block))
        _read(model, work, Y, P, block * LANES)
        _solve(model, work, cold, steps)
        counted = load(work.row, SEEN) > 0.0
        for a in range(len(scores)):
            store(scores, a * blocks + block, where(counted, load(work.scores, a), 0.0))
        for a in range(len(covariance)):
            store(covariance, a * blocks + block, where(counted, load(work.covariance, a), 0.0))
        for a in range(len(numbers)):
            store(numbers, a * blocks + block, load(work.row, a))
        if len(counts):
            _add_sums(model, work, counts, first_order, second_order)
