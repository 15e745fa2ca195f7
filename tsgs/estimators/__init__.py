"""Estimators of location and scatter: one method a file, a thin class over a plain function.

The functions take ``z``, the standardised table as a (p, n) array, without entirely missing rows.
"""
