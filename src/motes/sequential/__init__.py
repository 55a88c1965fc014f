"""Sequential Monte Carlo for any sequence of targets that a user writes."""
