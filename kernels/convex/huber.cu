// The l1 penalty's entrywise work on a GPU; see Loss in protocols.py, and huber.py for the CPU's twin.
// Compiled once for each DATA (the type of X), REAL (the working type) and MASKED (0 or 1), with BLOCK
// threads a block. Each block writes its own row of sums, so the total does not depend on scheduling.

typedef long long Index;

#define EACH(i) \
    for (Index i = (Index)blockIdx.x * BLOCK + threadIdx.x; i < size; i += (Index)gridDim.x * BLOCK)

template <typename T> __device__ inline T clip(T value, T limit) {
    return value > limit ? limit : value < -limit ? -limit : value;
}

__device__ inline bool observed(const DATA* X, const bool* mask, Index i) {
    return (!MASKED || mask[i]) && X[i] == X[i];
}

template <int COUNT> __device__ inline void write_sums(const double (&own)[COUNT], double* sums) {
    __shared__ double shared[COUNT][BLOCK];
    const int t = threadIdx.x;
    for (int j = 0; j < COUNT; j++) shared[j][t] = own[j];
    for (int half = BLOCK / 2; half > 0; half /= 2) {
        __syncthreads();
        if (t < half)
            for (int j = 0; j < COUNT; j++) shared[j][t] += shared[j][t + half];
    }
    if (t == 0)
        for (int j = 0; j < COUNT; j++) sums[(Index)blockIdx.x * COUNT + j] = shared[j][0];
}

// Adds the tamed loss and the rest of the loss to own[1] and own[2], and returns the clipped residual.
template <typename T> __device__ inline T add_loss(T r, T lam, T reach, double* own) {
    const T z = clip(r, lam), tamed = clip(r, reach);
    own[1] += z * (tamed - z / 2);
    own[2] += z * (r - tamed);
    return z;
}

extern "C" __global__ void residual(const DATA* X, const bool* mask, Index size, REAL* L, REAL lam, REAL reach,
                                    double* sums) {
    double own[3] = {};
    EACH(i) {
        const REAL z = add_loss(observed(X, mask, i) ? (REAL)X[i] - L[i] : (REAL)0, lam, reach, own);
        L[i] = z;
        own[0] += z * z;
    }
    write_sums(own, sums);
}

extern "C" __global__ void multiplier(const DATA* X, const bool* mask, Index size, const REAL* A, REAL* out,
                                      REAL lam, REAL gain, REAL a, REAL b) {
    EACH(i) out[i] = a * A[i] + (observed(X, mask, i) ? b * clip(gain * ((REAL)X[i] - A[i]), lam) : (REAL)0);
}

extern "C" __global__ void admm(const DATA* X, const bool* mask, Index size, REAL* A, REAL* L, REAL lam, REAL gain,
                                REAL step, REAL new_lam, REAL new_gain, REAL new_step, REAL shift, REAL relax,
                                REAL reach, double* sums) {
    double own[6] = {};
    EACH(i) {
        const bool seen = observed(X, mask, i);
        const REAL x = (REAL)X[i], low = L[i], none = 0;
        REAL a = A[i];
        const REAL z = add_loss(seen ? x - low : none, lam, reach, own);
        const REAL before = seen ? clip(gain * (x - a), lam) : none, miss = low - a - step * before;
        a += relax * miss;
        const REAL y = seen ? clip(gain * (x - a), lam) : none;
        a += shift * y;
        A[i] = a;
        L[i] = a + 2 * new_step * (seen ? clip(new_gain * (x - a), new_lam) : none);
        own[0] += z * z;
        own[3] += miss * miss;
        own[4] += y * y;
        own[5] += (y - before) * (y - before);
    }
    write_sums(own, sums);
}

extern "C" __global__ void audit(const DATA* X, const bool* mask, Index size, const REAL* L, REAL* Z, REAL lam,
                                 REAL reach, double* sums) {
    double own[6] = {};
    EACH(i) {
        const bool seen = observed(X, mask, i);
        const REAL r = seen ? (REAL)X[i] - L[i] : (REAL)0, z = seen ? clip(Z[i], lam) : (REAL)0;
        const REAL tamed = clip(r, reach);
        add_loss(r, lam, reach, own);
        Z[i] = z;
        own[0] += z * z;
        own[3] += z * tamed;
        own[4] += z * (r - tamed);
    }
    write_sums(own, sums);
}
