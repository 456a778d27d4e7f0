"""The Numba kernels of sparsemarg: arrays in, arrays out. Private to that package."""
