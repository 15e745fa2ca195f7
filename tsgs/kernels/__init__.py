"""Compiled numerics: arrays in, arrays out, no validation and no I/O.

A table is passed as a (p, n) array, ``x[j, i]`` for column j and row i, standardised by median and
MAD. Distances are squared Mahalanobis distances. Most routines work alike on floats, for one
estimate, and on SIMD vectors (see `compiler.lanes`), for 8 or 16 candidates at once.
"""
