"""Elementary Monte Carlo."""
