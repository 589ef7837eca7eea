// Each row's update on a GPU, with one thread for each row. plain.py is the reference, step for step.
// Compiled once for each REAL (the working type) and EXACT.
// The constants are those of problem.py, and the rows of `numbers` those of cuda.py.
// Arrays with an entry for each row have the rows along their last axis.

typedef long long Index;

// One row's part of such an array. CUDA would reserve a thread's own arrays for every thread that the GPU can hold,
// which at a high rank is many gigabytes. So a row's vectors lie in arrays of the tile's size.
struct Own {
    REAL* first;
    Index step;
    __device__ REAL& operator[](int place) const { return first[place * step]; }
};

__device__ REAL most(REAL a, REAL b) { return a > b ? a : b; }
__device__ REAL least(REAL a, REAL b) { return a < b ? a : b; }

struct Row {
    const REAL *V, *whitener, *pairs, *form, *omega, *mean, *prior, *loading_errors, *importance, *left, *predictive;
    REAL cut, row_freedom, row_size, resolution, rounding, log_prior, mean_predictive, step_tolerance;
    Index m, n;
    int k, packed;
    REAL *residuals, *weights;  // of this row, m apart
    const REAL* precisions;     // 0 for a missing entry, and negative for one that is never cut
    Own u, covariance, slope, change, turned, M;
    REAL raw, freedom, variance, prior_weight, share, loading_error, seen, kept, tie_floor, log_determinant;

    __device__ int place(int a, int b) const { return a * k - a * (a + 1) / 2 + b; }
    __device__ bool inside(Index j) const { return weights[j * m] >= precisions[j * m]; }
    __device__ REAL tested(Index j) const { return residuals[j * m] * residuals[j * m] * precisions[j * m]; }

    __device__ void weigh(Index j, REAL z2, bool within) {
        weights[j * m] = fabs(precisions[j * m]) * (within ? 1 : 1 / (z2 + 1));
    }

    __device__ REAL along(Index j, const Own& scores) const {
        REAL total = 0;
        for (int a = 0; a < k; a++) total += V[j * k + a] * scores[a];
        return total;
    }

    __device__ REAL distance() const {
        REAL total = 0;
        for (int a = 0; a < k; a++) total += (u[a] - mean[a]) * (u[a] - mean[a]) * prior[a];
        return total;
    }

    // Whitens the scores into `turned`, and returns their squared length there.
    __device__ REAL leverage() {
        REAL total = 0;
        for (int b = 0; b < k; b++) {
            turned[b] = 0;
            for (int a = 0; a < k; a++) turned[b] += u[a] * whitener[a * k + b];
            total += turned[b] * turned[b];
        }
        return total;
    }

    __device__ REAL variance_floor() {
        REAL size = 0;
        for (int a = 0; a < k; a++) size += u[a] * u[a] / n;
        const REAL relative = size / row_size, rounded = most(resolution * relative, rounding * rounding * size);
        const REAL quietest = most(QUIETEST * least(relative, 1), least(leverage() / MOST_LEVERAGE, 1));
        return most(quietest, most(rounded, tie_floor)) + TINY;
    }

    __device__ REAL noise() {
        const REAL square = most(raw, TINY), drawn_in = (row_freedom + freedom * square) / (row_freedom + freedom);
        const REAL alike = (row_freedom + freedom) * log(drawn_in) + log(1 + freedom / row_freedom);
        const REAL own = least(square, most(square * (freedom / (freedom + UNLIKE_SLOPE)), 1));
        const REAL unlike = freedom * (log(own) + square / own - 1) + UNLIKE_COST + UNLIKE_SLOPE * most(log(own), 0);
        return most(alike < unlike ? drawn_in : own, variance_floor());
    }

    __device__ REAL left_out(Index j) const {
        REAL pull = 0;
        for (int at = 0; at < packed; at++) pull += form[j * packed + at] * covariance[at] * precisions[j * m];
        return tested(j) / variance / most(inside(j) ? 1 - pull : 1 + pull, LEAST_FREEDOM);
    }

    // Returns whether any entry changed sides.
    __device__ bool reweigh(REAL limit) {
        REAL worst = 0;
        for (Index j = 0; EXACT && j < n; j++) worst = inside(j) ? most(worst, left_out(j)) : worst;
        bool changed = false;
        for (Index j = 0; j < n; j++) {
            const REAL z2 = tested(j) / variance, judged = EXACT ? left_out(j) : 0;
            const bool was = inside(j), spared = judged < worst && z2 < limit && was;
            const bool within = EXACT ? judged < limit || spared : z2 < (was ? limit * left[j] : limit / left[j]);
            changed = changed || within != was;
            weigh(j, z2, within);
        }
        return changed;
    }

    __device__ void add_up_weights() {
        loading_error = share = 0;
        for (Index j = 0; j < n; j++) {
            loading_error += weights[j * m] * loading_errors[j];
            share += weights[j * m] * importance[j];
        }
    }

    // The Hessian M becomes the transposed inverse of its Cholesky factor.
    __device__ void invert() {
        for (int j = 0; j < k; j++) {
            const REAL own = M[place(j, j)];
            REAL pivot = own;
            for (int a = 0; a < j; a++) {
                change[a] = 0;
                for (int b = 0; b <= a; b++) change[a] += M[place(b, a)] * M[place(b, j)];
                pivot -= change[a] * change[a];
            }
            pivot = most(pivot, own * (rounding / ROUNDING));
            log_determinant += log(pivot);
            M[place(j, j)] = 1 / sqrt(pivot);
            for (int b = 0; b < j; b++) {
                REAL total = 0;
                for (int a = b; a < j; a++) total -= change[a] * M[place(b, a)];
                M[place(b, j)] = total * M[place(j, j)];
            }
        }
    }

    __device__ void newton(REAL ridge) {
        for (int at = 0; at < packed; at++) M[at] = loading_error * omega[at];
        for (Index j = 0; j < n; j++)
            for (int at = 0; at < packed; at++) M[at] += weights[j * m] * pairs[j * packed + at];
        for (int a = 0; a < k; a++) M[place(a, a)] += ridge + prior_weight * prior[a];
        invert();
        for (int c = 0; c < k; c++) {
            turned[c] = 0;
            for (int b = 0; b <= c; b++) turned[c] += M[place(b, c)] * slope[b];
        }
        for (int a = 0; a < k; a++) {
            change[a] = 0;
            for (int b = a; b < k; b++) {
                REAL total = 0;
                for (int c = b; c < k; c++) total += M[place(a, c)] * M[place(b, c)];
                covariance[place(a, b)] = total;
                change[a] += M[place(a, b)] * turned[b];
            }
        }
    }

    // By a diagonal Hessian, as far as is best along that direction.
    __device__ void descend(REAL ridge) {
        REAL gain = 0, curvature = TINY;
        for (int a = 0; a < k; a++) {
            const REAL rest = loading_error * omega[a] + ridge + prior_weight * prior[a];
            log_determinant += log(share + rest);
            covariance[a] = 1 / (share + rest);
            change[a] = slope[a] * covariance[a];
            gain += change[a] * slope[a];
            curvature += change[a] * change[a] * rest;
        }
        for (Index j = 0; j < n; j++) {
            const REAL moved = along(j, change);
            curvature += weights[j * m] * moved * moved;
        }
        for (int a = 0; a < k; a++) change[a] *= gain / curvature;
    }

    // Returns the cost saved.
    __device__ REAL step(bool annealing) {
        add_up_weights();
        leverage();
        for (int a = 0; a < k; a++) {
            slope[a] = -prior_weight * prior[a] * (u[a] - mean[a]);
            for (int b = 0; !annealing && b < k; b++) slope[a] -= loading_error * whitener[a * k + b] * turned[b];
        }
        for (Index j = 0; j < n; j++)
            for (int a = 0; a < k; a++) slope[a] += weights[j * m] * residuals[j * m] * V[j * k + a];
        const REAL ridge = rounding * (share + (REAL)1 / n);
        log_determinant = 0;
        EXACT ? newton(ridge) : descend(ridge);
        REAL gain = 0;
        for (int a = 0; a < k; a++) {
            u[a] += change[a];
            gain += change[a] * slope[a];
        }
        for (Index j = 0; j < n; j++) residuals[j * m] -= along(j, change);
        return gain;
    }

    // Returns whether too few entries are kept.
    __device__ bool measure(REAL limit) {
        REAL squares = 0, determined = k;
        kept = seen;
        for (Index j = 0; j < n; j++) {
            squares += inside(j) ? fabs(tested(j)) : 0;
            kept -= !inside(j);
        }
        for (int a = 0; a < k; a++) determined -= prior_weight * covariance[EXACT ? place(a, a) : a] * prior[a];
        const bool too_few = 2 * kept < least(seen + determined, 2 * seen) - 0.5;
        freedom = too_few ? seen : most(kept - determined, LEAST_FREEDOM * kept);
        raw = too_few ? limit * variance / MEDIAN : squares / (freedom + TINY);
        return too_few;
    }

    __device__ void anneal() {
        REAL logs = 0;
        for (Index j = 0; j < n; j++) {
            const REAL z2 = fabs(tested(j)) / predictive[j];
            logs += z2 > TINY ? log(z2) : 0;
        }
        const REAL size = exp(logs / most(seen, 1)) / GEOMETRIC_MEAN;
        variance = size * mean_predictive;
        prior_weight = 1 / most(variance, 1);
        for (Index j = 0; j < n; j++) {
            const REAL z2 = tested(j) / predictive[j] / size;
            weigh(j, z2, z2 < NARROW_CUT);
        }
        bool going = true;
        for (int count = 0; going && count < ANNEALING_STEPS; count++) {
            step(true);
            const bool too_few = measure(NARROW_CUT);
            raw /= NARROW_RETAINED;
            const REAL before = variance, found = noise();
            const bool suspect = found > 1 + SUSPECT * sqrt(2 / row_freedom + 2 / (freedom + 1));
            going = !too_few && (suspect || found < SLOWEST_FALL * before);
            variance = going ? least(most(found, FASTEST_FALL * before), SLOWEST_FALL * before) : found;
            prior_weight = least((SCORE_FREEDOM + k) / (SCORE_FREEDOM + distance()), 1);
            reweigh(NARROW_CUT);
        }
    }

    // Sets the prior_weight, and returns the cost of that and of the variance.
    __device__ REAL priors() {
        REAL determined = 0;
        for (int a = 0; a < k; a++) determined += 1 / (1 + prior[a] * n / most(seen, 1));
        const REAL g = (SCORE_FREEDOM + determined) / (SCORE_FREEDOM + distance() / sqrt(variance));
        prior_weight = g * sqrt(variance);
        const REAL alike = row_freedom * (log(variance) + 1 / variance - 1) + log(1 + freedom / row_freedom);
        const REAL scale = least(alike, UNLIKE_COST + UNLIKE_SLOPE * most(log(variance), 0));
        return scale + SCORE_FREEDOM * (g - 1 - log(g)) + log(1 + determined / SCORE_FREEDOM);
    }

    // Returns the row's cost.
    __device__ REAL solve(bool cold, Index steps) {
        if (cold) anneal();
        variance = noise();
        REAL cost = priors();
        if (cold) reweigh(cut);
        for (Index j = 0; !cold && j < n; j++) weigh(j, tested(j) / variance, tested(j) / variance < cut);
        for (bool going = true; going && steps > 0; steps--) {
            const REAL gain = step(false);
            const bool changed = reweigh(cut);
            going = EXACT ? changed : gain > step_tolerance * k * variance;
        }
        const bool too_few = measure(cut);
        add_up_weights();
        const REAL of_u = prior_weight * distance() / variance, of_v = loading_error * leverage() / variance, before = freedom;
        freedom = too_few ? before : most((kept - of_u + before) / 2 - of_v, LEAST_FREEDOM * kept);
        raw *= before / (freedom + TINY);
        for (Index j = 0; j < n; j++) {
            const REAL z2 = tested(j) / variance;
            cost += z2 > cut ? cut + log(z2 / cut) : fabs(z2);
        }
        return cost + of_u + of_v + seen * log(variance) + log_determinant - k * log(prior_weight) + log_prior;
    }
};

// `residuals` comes with the whitened entries, and `scores` and `numbers` with each row's start.
// `workspace` has room for three vectors of k and a Hessian, for each row.
extern "C" __global__ void update_rows(
    const REAL* V, const REAL* whitener, const REAL* pairs, const REAL* form, const REAL* omega, const REAL* mean,
    const REAL* prior, const REAL* loading_errors, const REAL* importance, const REAL* left, const REAL* predictive,
    REAL cut, REAL row_freedom, REAL row_size, REAL resolution, REAL rounding, REAL log_prior, REAL mean_predictive,
    REAL step_tolerance, Index m, Index n, Index k, Index steps, bool cold,
    REAL* residuals, REAL* weights, const REAL* precisions, REAL* scores, REAL* covariance, REAL* numbers,
    REAL* workspace) {
    for (Index i = (Index)blockIdx.x * BLOCK + threadIdx.x; i < m; i += (Index)gridDim.x * BLOCK) {
        Row row = {V, whitener, pairs, form, omega, mean, prior, loading_errors, importance, left, predictive,
                   cut, row_freedom, row_size, resolution, rounding, log_prior, mean_predictive, step_tolerance,
                   m, n, (int)k, (int)(EXACT ? k * (k + 1) / 2 : k), residuals + i, weights + i, precisions + i,
                   {scores + i, m}, {covariance + i, m}, {workspace + i, m}, {workspace + k * m + i, m},
                   {workspace + 2 * k * m + i, m}, {workspace + 3 * k * m + i, m}};
        row.raw = numbers[RAW * m + i];
        row.freedom = numbers[FREEDOM * m + i];
        row.tie_floor = numbers[TIE_FLOOR * m + i];
        for (Index j = 0; j < n; j++) {
            row.seen += precisions[j * m + i] != 0;
            residuals[j * m + i] -= row.along(j, row.u);
        }
        const REAL cost = row.solve(cold, steps), counted = row.seen > 0;
        const REAL found[] = {row.raw, row.freedom, row.variance_floor(), row.seen, row.kept, counted * cost,
                              row.variance, counted * row.prior_weight, row.share};
        for (Index at = 0; at < TIE_FLOOR; at++) numbers[at * m + i] = found[at];
        for (int a = 0; a < k; a++) row.u[a] *= counted;
        for (int at = 0; at < row.packed; at++) row.covariance[at] *= counted;
    }
}
