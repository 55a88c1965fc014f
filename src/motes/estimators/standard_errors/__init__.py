"""The uncertainty of an estimate, and the directions that the data do not determine."""
