"""Numba's compiler with its cache, and the vector instructions that the CPU kernels are built from."""
