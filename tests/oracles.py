"""Answers that do not come from motes, and the comparison of noisy estimates with them."""

import types
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother


def kalman(y, *, a, q, c, r, mean, covariance, drift=None):
    """statsmodels' Kalman filter and smoother, in float64."""
    a, q, c, r, covariance = (np.atleast_2d(np.array(m, float)) for m in (a, q, c, r, covariance))
    method = KalmanSmoother(len(c), len(a), tolerance=0)
    method.bind(np.array(y, float).reshape(len(y), -1))
    method["transition"], method["state_cov"], method["selection"] = a, q, np.eye(len(a))
    method["design"], method["obs_cov"] = c, r
    if drift is not None:
        method["state_intercept"] = np.array(drift, float)
    method.initialize_known(np.atleast_1d(np.array(mean, float)), covariance)
    return method.smooth()


def autoregression(y, rho=0.8, tau=0.6, sigma=0.9):
    return kalman(y, a=rho, q=tau**2, c=1, r=sigma**2, mean=0, covariance=tau**2 / (1 - rho**2))


def vector(y, a, q, c, r):
    q, r = (np.array(q) + np.array(q).T) / 2, (np.array(r) + np.array(r).T) / 2
    return kalman(y, a=a, q=q, c=c, r=r, mean=[0.5, -0.5], covariance=np.eye(2))


def forward(initial, moves, likelihoods):
    """The log-likelihood of a finite chain, given each row's likelihood in each state."""
    total, law = 0.0, initial
    for index, row in enumerate(likelihoods):
        law = (law @ moves if index else law) * row
        total, law = total + np.log(law.sum()), law / law.sum()
    return total


def chain(y, moves, means):
    moves = np.array(moves, float) / np.sum(moves, 1, keepdims=True)
    return forward(moves[0], moves, stats.norm.pdf(np.array(y)[:, None], np.array(means)))


def grid(mu, phi, sigma, likelihoods):
    """The log-likelihood of a model with a stationary AR(1) state, by quadrature."""
    mu, phi, sigma = float(mu), float(phi), float(sigma)
    spread = sigma / np.sqrt(1 - phi**2)
    x = np.linspace(mu - 7 * spread, mu + 7 * spread, 300)
    initial = stats.norm.pdf(x, mu, spread) * (x[1] - x[0])
    moves = stats.norm.pdf(x, mu + phi * (x[:, None] - mu), sigma) * (x[1] - x[0])
    return forward(initial, moves, likelihoods(x))


def volatility(model, returns):
    y = np.array(returns)[:, None]
    return grid(model.mu, model.phi, model.sigma, lambda x: stats.norm.pdf(y, 0, np.exp(x / 2)))


def polio(model, frame):
    y, effect = frame[["cases"]].to_numpy(), frame.iloc[:, -6:].to_numpy() @ np.array(model.b)
    return grid(
        0, model.phi, model.sigma, lambda x: stats.poisson.pmf(y, np.exp(effect[:, None] + x))
    )


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def differences(fn, arguments, step=1e-5):
    """The gradient of `fn(*arguments)` by central differences, flattened."""
    arguments = [np.array(argument, float) for argument in arguments]
    slopes = []
    for argument in arguments:
        for entry in np.ndindex(argument.shape):
            ends = []
            for move in (step, -2 * step):
                argument[entry] += move
                ends.append(fn(*arguments))
            argument[entry] += step
            slopes.append((ends[0] - ends[1]) / (2 * step))
    return np.array(slopes)


def replicate(fn, count, seed=0):
    """`fn(key)` for independent keys, under `jit` and `vmap`."""
    return jax.jit(jax.vmap(fn))(jax.random.split(jax.random.key(seed), count))


def rows(tree):
    """A batch of pytrees as a matrix, with a row for each member."""
    return np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(tree)])


def assert_mean(samples, expected, *, error_below, slack=1e-5):
    """The mean is within 4.5 standard errors, and those are small enough for that to mean much."""
    samples = np.array(samples, float)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    assert np.all(error < error_below), f"too noisy to judge: {error}"
    miss = np.abs(samples.mean(0) - expected)
    assert np.all(miss <= 4.5 * error + slack), f"{samples.mean(0)} +- {error} against {expected}"


def volatility_information(returns, point):
    def value(*moved):
        return volatility(types.SimpleNamespace(mu=moved[0], phi=moved[1], sigma=moved[2]), returns)

    return -differences(lambda *moved: differences(value, moved, 1e-4), point, 1e-4)


def twice(y, rho=0.8, tau=0.6, sigma=0.9):
    matrices = {"a": rho, "q": tau**2, "c": [[1], [0.5]], "r": sigma**2 * np.eye(2)}
    return kalman(y, **matrices, mean=0, covariance=tau**2 / (1 - rho**2))


class Exact(NamedTuple):
    """A filter's true results, with a column for each entry of the state."""

    log_likelihood: float
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, result):
        return cls(result.llf, result.filtered_state.T, np.diagonal(result.filtered_state_cov))

    @classmethod
    def over_paths(cls, weights, means, variances):
        """From each path's joint density with the rows so far, and its moments."""
        shares = (weights / weights.sum(0))[..., None]
        mean = np.sum(shares * means, 0)
        variance = np.sum(shares * (variances + (means - mean) ** 2), 0)
        return cls(np.log(weights[:, -1].sum()), mean, variance)


def regime_paths(length, first, moves):
    """Every path of a chain, and its probability."""
    paths = np.array(list(np.ndindex(*[len(first)] * length)))
    moves = np.array(moves, float) / np.sum(moves, 1, keepdims=True)
    return paths, np.array(first)[paths[:, 0]] * moves[paths[:, :-1], paths[:, 1:]].prod(1)


def enumerated_chain(y, moves, means):
    paths, chances = regime_paths(len(y), moves[0] / np.sum(moves[0]), moves)
    seen = np.nan_to_num(stats.norm.pdf(y, np.array(means, float)[paths]), nan=1)
    return Exact.over_paths(chances[:, None] * seen.cumprod(1), paths[..., None], 0)


def enumerated_switching(y, moves, slopes, variances, c, r):
    """A scalar Kalman filter along every path of regimes. The entries are regime and state."""
    slopes, variances, c, r = (np.array(one, float).squeeze() for one in (slopes, variances, c, r))
    paths, weight = regime_paths(len(y), np.full(len(moves), 1 / len(moves)), moves)
    mean, variance, rows = np.zeros(len(paths)), np.ones(len(paths)), []
    for index, regime in enumerate(paths.T):
        if index:
            mean = slopes[regime] * mean
            variance = slopes[regime] ** 2 * variance + variances[regime]
        if not np.isnan(y[index]):
            spread = c**2 * variance + r
            weight = weight * stats.norm.pdf(y[index], c * mean, np.sqrt(spread))
            mean = mean + c * variance / spread * (y[index] - c * mean)
            variance = variance * r / spread
        rows.append((weight, np.c_[regime, mean], np.c_[0 * regime, variance]))
    return Exact.over_paths(*(np.stack(part, 1) for part in zip(*rows, strict=True)))


def quadrature(x, initial, moves, likelihoods):
    """A scalar model's filter on the even grid `x`. `moves(t)` has a row for each state before."""
    law, total, means, variances = initial * (x[1] - x[0]), 0.0, [], []
    for index, row in enumerate(likelihoods):
        law = (law @ moves(index) * (x[1] - x[0]) if index else law) * np.nan_to_num(row, nan=1)
        total, law = total + np.log(law.sum()), law / law.sum()
        means.append(law @ x)
        variances.append(law @ (x - means[-1]) ** 2)
    return Exact(total, np.array(means)[:, None], np.array(variances)[:, None])


def autoregressive(likelihoods, rho=0.8, tau=0.6):
    """The filter for the state of `Autoregression`, under any observation."""
    x = np.linspace(-8, 8, 801)
    initial = stats.norm.pdf(x, 0, tau / np.sqrt(1 - rho**2))
    moves = stats.norm.pdf(x, rho * x[:, None], tau)
    return quadrature(x, initial, lambda _: moves, likelihoods(x))


def columns(tree):
    """Batched per-row results, with the entries of the state along the last axis."""
    leaves = [np.reshape(leaf, (*leaf.shape[:2], -1)) for leaf in jax.tree.leaves(tree)]
    return np.concatenate(leaves, -1).astype(float)


def assert_filters(runs, exact, *, error_below=0.01, bias=0.0):
    """Replicated runs have an unbiased likelihood, and means and variances with little bias."""
    ratios = np.exp(np.asarray(runs.log_likelihood, float) - exact.log_likelihood)
    assert_mean(ratios, 1, error_below=error_below)
    assert_mean(columns(runs.mean), exact.mean, error_below=error_below, slack=bias + 1e-5)
    assert_mean(columns(runs.variance), exact.variance, error_below=error_below, slack=bias + 1e-5)


def smoothed(result):
    """From statsmodels' result: the smoothed means and variances, a row for each step."""
    return result.smoothed_state.T, np.diagonal(result.smoothed_state_cov)


def lagged_products(result):
    """The smoothed sum of the outer products of each state with the one before."""
    means = result.smoothed_state.T
    return result.smoothed_state_autocov[..., :-1].sum(-1) + means[1:].T @ means[:-1]


def smoothed_chain(y, moves, means):
    """Every path of a chain, and its probability given all the rows."""
    paths, chances = regime_paths(len(y), moves[0] / np.sum(moves[0]), moves)
    weights = chances * np.nanprod(stats.norm.pdf(y, np.array(means, float)[paths]), 1)
    return paths, weights / weights.sum()
