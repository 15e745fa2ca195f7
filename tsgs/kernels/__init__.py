"""Compiled numerics: arrays in, arrays out, no validation and no I/O.

A table is passed transposed, as ``x[j, i]`` for column j and row i, standardised by median and
MAD. Distances are squared. Most routines work alike on floats, for one estimate, and on
`lanes`, for eight candidates at once.
"""
