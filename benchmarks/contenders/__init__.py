"""One module for each library in the race, all filtering the same volatility model.

Each has `build(parameters, returns, num_particles, adaptive)`, which gives a function from a seed
to the log-likelihood of a bootstrap filter with systematic resampling. One that smooths has
`build_smoother(parameters, returns, num_particles, task)` too, for the smoothed sum of the products
of neighbouring states. Each peer runs in the fastest form that we found for it.
"""
