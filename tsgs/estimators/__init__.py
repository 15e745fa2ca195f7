"""Estimators of location and scatter: one method a file, a thin class over a plain function.

The functions take ``z``, the standardised table transposed, without rows that are all missing.
"""
