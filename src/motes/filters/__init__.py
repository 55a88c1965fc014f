"""Filtering algorithms, and the functions `filter` and `forecast`."""
