// Lets g++ build CUDA C. Each thread of a block is a fiber, and __syncthreads() hands on to the next,
// so a missing barrier gives wrong sums here as it could on a GPU.
#include <ucontext.h>

#include <math.h>

#include <functional>
#include <vector>

#define __global__
#define __device__
#define __shared__ static thread_local

struct Dim { unsigned x; };
static thread_local Dim threadIdx, blockIdx, gridDim;
static thread_local ucontext_t scheduler;
static thread_local std::vector<ucontext_t> fibers;
static thread_local std::function<void()> body;
static thread_local unsigned finished;

static void __syncthreads() { swapcontext(&fibers[threadIdx.x], &scheduler); }

static void run_thread() { body(); finished++; }

// Returns 1 if some threads of a block ended while others waited at a barrier.
static int run_grid(unsigned blocks, unsigned threads, std::function<void()> kernel) {
    const size_t stack = 32768;
    static thread_local std::vector<char> stacks;
    stacks.resize(threads * stack);
    fibers.resize(threads);
    body = kernel;
    gridDim.x = blocks;
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
        for (unsigned t = 0; t < threads; t++) {
            getcontext(&fibers[t]);
            fibers[t].uc_stack = {&stacks[t * stack], 0, stack};
            fibers[t].uc_link = &scheduler;
            makecontext(&fibers[t], run_thread, 0);
        }
        for (finished = 0; finished == 0;)
            for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) swapcontext(&scheduler, &fibers[threadIdx.x]);
        if (finished != threads) return 1;
    }
    return 0;
}
