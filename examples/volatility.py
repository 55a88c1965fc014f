"""Fit stochastic volatility to twenty years of the S&P 500, from a poor start, untuned."""

import jax
import jax.numpy as jnp
import numpy as np

import motes
from motes import distributions as dist


class Volatility(motes.Model):
    """Returns are normal, and their log-variance follows a stationary autoregression."""

    mu: jax.Array = motes.param()
    phi: jax.Array = motes.param(motes.Interval(-1, 1))
    sigma: jax.Array = motes.param(motes.Positive())

    def initial(self, step):
        return dist.Normal(self.mu, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x, step):
        return dist.Normal(self.mu + self.phi * (x - self.mu), self.sigma)

    def observation(self, x, step):
        return dist.Normal(0.0, jnp.exp(x / 2))


def load_returns():
    """Daily percentage returns for 1999 to 2018, less their mean, indexed by date."""
    from arch.data import sp500  # With pandas it takes 140 MB, which the model alone does not need.

    returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
    return returns - returns.mean()


def main():
    returns, key = load_returns(), jax.random.key(0)
    print(f"Fitting stochastic volatility to {len(returns):,} daily returns of the S&P 500")
    fit = motes.fit(Volatility(mu=0.0, phi=0.8, sigma=0.5), returns, key=key, progress=True)
    print(fit)

    filtered = motes.filter(fit.model, returns, key=key).to_frame()
    peak = filtered["mean"].idxmax()
    print(
        f"Volatility peaked on {peak:%Y-%m-%d}, at {np.exp(filtered['mean'][peak] / 2):.1f}% a day"
    )
    return fit


if __name__ == "__main__":
    main()
