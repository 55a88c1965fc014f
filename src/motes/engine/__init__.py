"""The one particle step, and the loop that carries any filter along a series."""
