"""Maximum likelihood by a stochastic trust-region search, or by an optax optimiser."""
