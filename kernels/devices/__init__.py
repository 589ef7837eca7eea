"""Where the kernels run: the CPU in NumPy, the CPU compiled, and a GPU."""
