"""Saved files. `format_1.py` maps every stored name to its present class."""
