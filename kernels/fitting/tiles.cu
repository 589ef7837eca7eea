// What comes before and after the rows' update of a tile, with one thread for each row.
// Compiled once for each REAL (the working type), DATA (X's) and PAIRED (whether each value is followed by its error).
// The constants are those of problem.py. Arrays with an entry for each row have the rows along their last axis.

typedef long long Index;
#define EACH_ROW for (Index i = (Index)blockIdx.x * BLOCK + threadIdx.x; i < m; i += (Index)gridDim.x * BLOCK)

enum { SCALE, FILL, LOW, HIGH, TYPICAL_ERROR };  // the rows of `columns`

// As `tie_floor` in entries.py, for one of its two ties.
__device__ REAL floor_of_tie(const DATA* x, const double* columns, const REAL* y, Index m, Index n, double tie) {
    REAL count = 0, tied = -1, size = 0;
    for (Index j = 0; j < n; j++) {
        const double value = x[j * (1 + PAIRED)];
        if (!(fabs(value) <= columns[FILL * n + j])) continue;
        const REAL departure = y[j * m] - (REAL)(tie * columns[SCALE * n + j]);
        count += 1;
        tied += value == tie;
        size += departure * departure < 1 / QUIETEST ? departure * departure : 1 / QUIETEST;
    }
    count = count > 1 ? count : 1;
    return tied / count * (tied < count - 1 ? (size < count ? size / count : 1) : tie == 0);
}

// As `whitened` in entries.py. It also gives each row the start that it has without a last sweep.
extern "C" __global__ void prepare_rows(
    const DATA* X, const double* columns, const REAL* mean, Index m, Index n, Index k, double largest,
    bool zeros_count, bool tied_rows, REAL* y, REAL* weights, REAL* precisions, REAL* scores, REAL* numbers) {
    EACH_ROW {
        const DATA* x = X + i * n * (1 + PAIRED);
        bool any_seen = false, blank = true;
        double least = 0;
        REAL beyond = 0;
        for (Index j = 0; j < n; j++) {
            const double value = x[j * (1 + PAIRED)];
            const bool seen = fabs(value) <= columns[FILL * n + j];
            const double white = seen ? value * columns[SCALE * n + j] : 0;
            const double relative = PAIRED && seen ? columns[TYPICAL_ERROR * n + j] / x[j * (1 + PAIRED) + PAIRED] : seen;
            const REAL precision = relative * relative < 1 / QUIETEST ? relative * relative : 1 / QUIETEST;
            const bool ordinary = value >= columns[LOW * n + j] && value <= columns[HIGH * n + j];
            beyond += fabs(white) > largest || fabs(value) > 1.7976931348623157e308;
            blank = blank && white == 0;
            least = seen && (!any_seen || value < least) ? value : least;
            any_seen = any_seen || seen;
            y[j * m + i] = white > largest ? largest : white < -largest ? -largest : white;
            precisions[j * m + i] = ordinary ? -precision : precision;
            weights[j * m + i] = 0;
        }
        for (Index j = 0; blank && !zeros_count && j < n; j++) precisions[j * m + i] = 0;
        REAL floor = 0;
        for (int which = 0; tied_rows && which < 2; which++) {
            const REAL own = floor_of_tie(x, columns, y + i, m, n, which ? least : 0);
            floor = own > floor ? own : floor;
        }
        for (Index a = 0; a < k; a++) scores[a * m + i] = mean[a];
        numbers[RAW * m + i] = numbers[FREEDOM * m + i] = 1;
        numbers[TIE_FLOOR * m + i] = floor;
        numbers[BEYOND * m + i] = beyond;
    }
}

// The terms of a sweep's sums, laid out so that three products and one sum give them all. With E = weights·residuals,
// which replaces `residuals`:
//   of_errors · Eᵀ          the slope and the image
//   of_weights · weightsᵀ   the columns' weight and, if exact, their Hessians and covariances
//   left · rightᵀ           the sums over the rows
//   plain                   each column's seen, kept and squares; then the count, cost, prior_weight and entries beyond
extern "C" __global__ void summands(
    const REAL* whitener, const REAL* probe, const REAL* mean, const REAL* prior,
    Index m, Index n, Index k, Index probes, bool exact,
    REAL* residuals, const REAL* weights, const REAL* precisions, const REAL* scores, const REAL* covariance,
    const REAL* numbers, REAL* of_errors, REAL* of_weights, REAL* left, REAL* right, REAL* plain) {
    const Index packed = exact ? k * (k + 1) / 2 : k;
    EACH_ROW {
        const REAL variance = numbers[VARIANCE * m + i], prior_weight = numbers[PRIOR_WEIGHT * m + i], weight = numbers[WEIGHT * m + i];
        REAL length = TINY;
        for (Index j = 0; j < n; j++) {
            const REAL w = weights[j * m + i], r = residuals[j * m + i], inside = w >= precisions[j * m + i];
            plain[j * m + i] = w > 0;
            plain[(n + j) * m + i] = (w > 0) * inside;
            plain[(2 * n + j) * m + i] = w * inside * r * r / variance;
            residuals[j * m + i] = w * r;
            length += w * r * w * r;
        }
        plain[3 * n * m + i] = numbers[SEEN * m + i] > 0;
        plain[(3 * n + 1) * m + i] = numbers[COST * m + i];
        plain[(3 * n + 2) * m + i] = prior_weight / variance;
        plain[(3 * n + 3) * m + i] = numbers[BEYOND * m + i];

        for (Index c = 0; c < probes; c++) {
            REAL along = 0;
            for (Index j = 0; j < n; j++) along += residuals[j * m + i] * probe[j * probes + c];
            of_errors[(k + c) * m + i] = along / length;
        }
        for (Index a = 0; a < k; a++) {
            REAL B = 0;
            for (Index b = 0; b < k; b++) B += scores[b * m + i] * whitener[b * k + a];
            const REAL z = (scores[a * m + i] - mean[a]) * sqrt(prior[a]);
            of_errors[a * m + i] = B / variance;
            right[a * m + i] = z;
            right[(k + a) * m + i] = B;
            left[a * m + i] = z * prior_weight / variance;
            left[(k + a) * m + i] = B * weight / variance;
        }
        left[2 * k * m + i] = prior_weight / variance;
        left[(2 * k + 1) * m + i] = prior_weight;
        left[(2 * k + 2) * m + i] = weight;
        for (Index at = 0; at < packed; at++) right[(2 * k + at) * m + i] = covariance[at * m + i];

        of_weights[i] = 1;
        for (Index a = 0, at = 0; exact && a < k; a++)
            for (Index b = a; b < k; b++, at++) {
                of_weights[(1 + at) * m + i] = of_errors[a * m + i] * right[(k + b) * m + i];
                of_weights[(1 + packed + at) * m + i] = covariance[at * m + i];
            }
    }
}
