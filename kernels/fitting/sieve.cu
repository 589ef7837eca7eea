// The sieve of `fit` on a GPU; see Dense.sieve in entries.py, and sieve.py for the CPU's twin.
// Compiled once for each REAL (the working type) and RANGED (whether some values are ordinary by nature).

typedef long long Index;

extern "C" __global__ void sieve(const REAL* Y, REAL* L, REAL* W, const REAL* variance, const REAL* ordinary,
                                 Index size, Index n, REAL cut) {
    for (Index i = (Index)blockIdx.x * BLOCK + threadIdx.x; i < size; i += (Index)gridDim.x * BLOCK) {
        const REAL y = Y[i], r = y - L[i];
        const bool keep = r * r < cut * variance[i / n] || (RANGED && y >= ordinary[i % n] && y <= ordinary[n + i % n]);
        L[i] = keep ? r : (REAL)0;
        W[i] = keep ? (REAL)1 : (REAL)0;
    }
}
