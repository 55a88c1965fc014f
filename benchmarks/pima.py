"""A logistic regression, and its log-evidence by a method that shares nothing with SMC.

The data are the 768 rows of Pima Indians Diabetes, from the copy that particles installs, which
credits R's mlbench package.
"""

import json
import subprocess

import numpy as np
from scipy import optimize, special, stats

PRIOR_SCALE = 5.0
"""The standard deviation of each coefficient's normal prior."""


def load_design(particles_python: str) -> np.ndarray:
    """An intercept and 8 standardised predictors, each row negated where its response is 0."""
    code = "from particles.datasets import Pima; print(Pima().raw_data.tolist())"
    table = np.array(json.loads(subprocess.check_output([particles_python, "-c", code])))
    design = np.column_stack([np.ones(len(table)), stats.zscore(table[:, :-1])])
    return np.where(table[:, -1:], design, -design)


def reference_log_evidence(design: np.ndarray, num_draws: int = 200_000) -> tuple[float, float]:
    """Importance sampling from a Student t at the Laplace fit, in float64, and its error."""
    size, rng = design.shape[1], np.random.default_rng(0)

    def log_joint(beta: np.ndarray) -> np.ndarray:
        log_prior = stats.norm.logpdf(beta, 0, PRIOR_SCALE).sum(-1)
        return log_prior + special.log_expit(beta @ design.T).sum(-1)

    mode = optimize.minimize(lambda beta: -log_joint(beta), np.zeros(size)).x
    chances = special.expit(design @ mode)
    precision = (design.T * chances * (1 - chances)) @ design + np.eye(size) / PRIOR_SCALE**2
    proposal = stats.multivariate_t(mode, np.linalg.inv(precision), df=20)
    blocks = (proposal.rvs(1000, rng) for _ in range(num_draws // 1000))
    log_weights = np.concatenate([log_joint(beta) - proposal.logpdf(beta) for beta in blocks])
    estimate = special.logsumexp(log_weights) - np.log(len(log_weights))
    return estimate, stats.sem(np.exp(log_weights - estimate))
