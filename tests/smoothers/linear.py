"""Any linear-Gaussian model, and its exact answers from one dense solve."""

import decimal
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

import motes
from motes import distributions as dist


class Linear(motes.Model):
    """x' = a x + drift + q e, y = c x + r e, and x_0 = mean + p e, for standard normal e."""

    a: jax.Array = motes.param()
    q: jax.Array = motes.param()
    c: jax.Array = motes.param()
    r: jax.Array = motes.param()
    p: jax.Array = motes.param()
    mean: jax.Array = motes.param(default=0.0)
    drift: jax.Array = motes.param(default=0.0)

    def initial(self, step):
        return noisy(self.mean, self.p)

    def transition(self, x, step):
        return noisy(self.a @ x + self.drift, self.q)

    def observation(self, x, step):
        return noisy(self.c @ x, self.r)


def noisy(mean, root):
    return dist.Pushforward(lambda e: mean + root @ e, dist.Normal(jnp.zeros(root.shape[1]), 1.0))


class Dense(NamedTuple):
    log_likelihood: float
    filtered_mean: np.ndarray
    filtered_variance: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    covariance: np.ndarray
    """Of all the states, row after row."""


def dense(model, y):
    """Condition the joint law of all states and observations, with 60 digits.

    An entry that those before it determine is passed over.
    """
    exact = np.vectorize(lambda value: decimal.Decimal(float(value)), [object])
    a, q, c, r, p, mean, drift = map(exact, map(np.asarray, jax.tree.leaves(model)))
    y, size = np.reshape(y, (len(y), -1)), len(a)
    with decimal.localcontext(prec=60):
        blocks = linalg.block_diag(*(np.ones(one.shape) for one in (p, *[q] * (len(y) - 1))))
        rows, means = [np.zeros((size, blocks.shape[1]), object)], [mean + np.zeros(size, object)]
        rows[0][:, : p.shape[1]] = p
        for t in range(1, len(y)):
            rows.append(a @ rows[-1])
            rows[-1][:, p.shape[1] + (t - 1) * q.shape[1] :][:, : q.shape[1]] = q
            means.append(a @ means[-1] + drift)
        root = np.vstack([*rows, *(c @ one for one in rows)])
        centre, joint = np.hstack([*means, *(c @ one for one in means)]), root @ root.T
        first = size * len(y)
        for place in range(first, len(joint), len(c)):
            joint[place : place + len(c), place : place + len(c)] += r @ r.T
        total, filtered = 0.0, []
        for t, row in enumerate(y):
            for place, value in enumerate(row, first + t * len(c)):
                if not np.isnan(value) and (variance := joint[place, place]) > 1e-30:
                    error, gain = (
                        decimal.Decimal(float(value)) - centre[place],
                        joint[place] / variance,
                    )
                    total -= (float(error**2 / variance) + np.log(2 * np.pi * float(variance))) / 2
                    centre, joint = centre + gain * error, joint - np.outer(gain, joint[place])
            filtered.append([one[t * size : (t + 1) * size] for one in (centre, joint.diagonal())])
    smoothed = (one[:first].reshape(-1, size).astype(float) for one in (centre, joint.diagonal()))
    filtered = np.array(filtered, float).swapaxes(0, 1)
    return Dense(total, *filtered, *smoothed, joint[:first, :first].astype(float))


def root_of(covariance):
    values, vectors = np.linalg.eigh(covariance)
    is_diagonal = not np.any(covariance - np.diag(np.diag(covariance)))
    return np.sqrt(covariance) if is_diagonal else vectors * np.sqrt(np.maximum(values, 0))


def from_statsmodels(result):
    """The model and the observations of a result of statsmodels, whose matrices are constant."""
    found = getattr(result, "filter_results", result)
    a, selection, q, c, r, drift = (
        getattr(found, name)[..., 0]
        for name in ("transition", "selection", "state_cov", "design", "obs_cov", "state_intercept")
    )
    start = root_of(found.initial_state_cov), found.initial_state
    return Linear(a, selection @ root_of(q), c, root_of(r), *start, drift), found.endog.T
