"""One module for each library in the race. Each peer runs in the fastest form that we found for it.

A builder gives a function from a seed to an estimate. A library has those that it can support:

- `build(parameters, returns, num_particles, adaptive, model="")`: the log-likelihood of the
  volatility model, or one of `other_models`, from a bootstrap filter with systematic resampling.
- `build_batch(parameters, returns, num_particles, adaptive, count=, form=)`: a list of so many
  independent replicates of that.
- `build_smoother(parameters, returns, num_particles, task)`: the smoothed sum of the products of
  neighbouring states in that model.
- `build_sampler(scale, design, num_particles, **options)`: the log-evidence of the regression in
  `logistic`, by adaptive tempering. With no options it runs the library's defaults.
- `build_pmmh(start, returns, num_particles, num_chains, num_warmup, num_samples, **options)`: the
  kept draws of the volatility model under `volatility_prior`, by parameter, chain and draw.
- `build_smc2(start, returns, num_particles, num_theta, **options)`: the `means` and `log_evidence`
  of that posterior, by SMC² with a fixed number of state particles. It begins from the prior.
"""
