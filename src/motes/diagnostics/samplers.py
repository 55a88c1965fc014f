"""A test of whether a law's sampler and its density agree, by the bridge sampling identity.

Take a reference law r, which we fit to separate draws from the sampler. If the sampler draws from
the density p, then for any function f

    E_p[f r / (p + r)] = E_r[f p / (p + r)]

(Meng and Wong 1996). Both sides average bounded terms, so their difference has a standard error
that can be trusted in any dimension, on any support. A wrong normalising constant breaks it too.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from motes.core import laws
from motes.distributions import Chain, Joint, Mixture, Pushforward
from motes.distributions.adapters import Adapter
from motes.distributions.base import Distribution
from motes.gaussian.normal import unflatten

_DRAWS = 20_000
# A difference of so many standard errors arises by chance once in five hundred million comparisons.
_STANDARD_ERRORS = 6


def untested_parts(law: Distribution) -> Iterator[Distribution]:
    """The parts of a law that are not motes' own, and have both a sampler and a density."""
    if isinstance(law, Chain):
        law = law.typical()
    if isinstance(law, Joint | Mixture | Pushforward):
        for part in law.parts:
            yield from untested_parts(part)
    is_own = type(law).__module__.startswith("motes.") and not isinstance(law, Adapter)
    if not is_own and law.has_sampler() and law.has_density():
        yield law


class _Reference:
    """The reference law r: the draws' empirical law in integer columns, and normal in the rest."""

    def __init__(self, draws: np.ndarray, is_integer: np.ndarray) -> None:
        # Far from 0, every float32 is a whole number.
        has_no_fraction = (draws == np.round(draws)).all(0) & (np.abs(draws).max(0) < 2**23)
        self.is_count = is_integer | has_no_fraction | (draws == draws[0]).all(0)
        self._counts = draws[:, self.is_count]
        rows, frequencies = np.unique(self._counts + 0.0, axis=0, return_counts=True)
        self._chances = dict(zip(map(bytes, rows), frequencies / len(draws), strict=True))
        # Quartiles, because the law may have no finite variance.
        low, self.centre, high = np.quantile(draws, [0.25, 0.5, 0.75], 0)
        self.scale = np.where(high > low, (high - low) / 1.349, np.maximum(draws.std(0), 1e-30))
        reals = ((draws - self.centre) / self.scale)[:, ~self.is_count]
        spectrum, self._axes = np.linalg.eigh(np.atleast_2d(_covariance(np.clip(reals, -4, 4))))
        self._spreads = np.sqrt(np.maximum(spectrum, 0))
        self.is_flat = bool(reals.size) and _is_degenerate(reals)

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        values, real = np.empty((count, len(self.centre))), ~self.is_count
        values[:, self.is_count] = random.choice(self._counts, count)
        noise = random.normal(size=(count, real.sum())) * self._spreads @ self._axes.T
        values[:, real] = self.centre[real] + self.scale[real] * noise
        return values

    def log_prob(self, values: np.ndarray) -> np.ndarray:
        real = ~self.is_count
        probs = [self._chances.get(bytes(row), 0) for row in values[:, self.is_count] + 0.0]
        noise = ((values - self.centre) / self.scale)[:, real] @ self._axes / self._spreads
        log_z = np.log(self._spreads * np.sqrt(2 * np.pi)).sum() + np.log(self.scale[real]).sum()
        return np.log(probs) - np.sum(noise**2, 1) / 2 - log_z

    def features(self, values: np.ndarray) -> np.ndarray:
        """The bounded test functions f, which show a wrong mass, location, scale or correlation."""
        odd = np.tanh((values - self.centre) / self.scale)
        return np.hstack([np.ones((len(odd), 1)), odd, odd**2 - 0.4, odd[:, 1:] * odd[:, :-1]])


def _covariance(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(0)
    return centred.T @ centred / len(values)


def _is_degenerate(reals: np.ndarray) -> bool:
    """Whether the draws lie in a plane, as on a simplex, where a density has no set meaning."""
    central = reals[(np.abs(reals) < 10).all(1)]
    return len(central) > reals.shape[1] and np.linalg.eigvalsh(_covariance(central))[0] < 1e-8


def _flat(values: PyTree) -> np.ndarray:
    return np.hstack([np.asarray(v, float).reshape(len(v), -1) for v in jax.tree.leaves(values)])


def disagreement(law: Distribution, key: PRNGKeyArray) -> str | None:
    """A message that says how the sampler and the density differ, or None if they agree."""
    key_p, key_r = jax.random.split(key)
    values = _flat(jax.jit(lambda: jax.vmap(law.sample)(jax.random.split(key_p, 2 * _DRAWS)))())
    if not np.isfinite(values).all():
        return "its sampler gives NaN or infinite values"
    like = law.template()
    density = jax.jit(jax.vmap(lambda row: law.log_prob(laws.cast(unflatten(row, like), like))))
    is_integer = [np.full(leaf.size, leaf.dtype.kind in "biu") for leaf in jax.tree.leaves(like)]
    reference, drawn = _Reference(values[:_DRAWS], np.concatenate(is_integer)), values[_DRAWS:]
    at_drawn = np.asarray(density(drawn), float)
    if np.mean(~(at_drawn > -np.inf)) > 1e-3:
        return "its sampler gives values that its log_prob rules out, or makes NaN"
    if reference.is_flat:
        return None
    proposed = reference.sample(np.random.default_rng(jax.random.key_data(key_r).tolist()), _DRAWS)
    at_proposed = np.nan_to_num(np.asarray(density(proposed), float), nan=-np.inf, neginf=-np.inf)
    with np.errstate(all="ignore"):
        sides = [
            reference.features(points) * np.nan_to_num(1 / (1 + np.exp(log_odds)))[:, None]
            for points, log_odds in (
                (drawn, at_drawn - reference.log_prob(drawn)),
                (proposed, reference.log_prob(proposed) - at_proposed),
            )
        ]
    gaps = np.abs(sides[0].mean(0) - sides[1].mean(0))
    errors = np.sqrt((sides[0].var(0) + sides[1].var(0)) / _DRAWS) + 1 / _DRAWS
    worst = np.max(gaps / errors)
    if worst < _STANDARD_ERRORS:
        return None
    return f"its sampler and its log_prob disagree, by {worst:.0f} standard errors"
