"""Compiling the kernels with Numba, caching them, and the vector number type that they use."""
