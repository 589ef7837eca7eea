"""The row update of `fit` on a tile: in any array library, compiled for the CPU, and in CUDA."""
