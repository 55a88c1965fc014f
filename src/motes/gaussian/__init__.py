"""Normal laws in factored form: reading them from a model, and conditioning them on data."""
