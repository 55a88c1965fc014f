"""The particle step that every algorithm shares, and the loop that runs a filter on a series."""
