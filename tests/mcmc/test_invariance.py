"""Exact draws from a target must still be exact after some moves."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from motes import distributions as dist
from motes import mcmc
from motes.mcmc import adapters, base, metropolis, mixtures
from motes.mcmc.base import Point, Target
from motes.mcmc.preconditioner import Preconditioner
from tests import outside
from tests.oracles import assert_mean

SIZE, MOVES = 40_000, 6
ROOT = np.array([[0.9, 0], [0.3, 1.4]])


def skewed(x):
    """exp(a) is Gamma(2), and b is normal about a."""
    return 2 * x["a"] - jnp.exp(x["a"]) - (x["b"] - x["a"]) ** 2 / 2


def exact_draws():
    rng = np.random.default_rng(0)
    a = np.log(rng.gamma(2, size=SIZE))
    return {"a": a, "b": a + rng.normal(size=SIZE)}


def moved(kernel, target, start, preconditioner):
    """The ends of a short chain from each start, whose log-densities are given."""

    def chain(key, point):
        def move(point, key):
            return kernel.step(key, point, target, preconditioner, jnp.zeros(kernel.num_adapted()))[
                0
            ], None

        point = kernel.prepared(key, point, target)
        return jax.lax.scan(move, point, jax.random.split(key, MOVES))[0]

    return jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), SIZE), start)


def poor_fit():
    """Off centre and of the wrong shape, so that every correction matters."""
    population = np.random.default_rng(1).exponential(size=(50, 2))
    parts = ([1.0, -0.3], ROOT, np.linalg.inv(ROOT), 5.0, population)
    return Preconditioner(*(jnp.asarray(part, float) for part in parts))


def assert_skewed(start, end):
    a, b = np.array(end["a"], float), np.array(end["b"], float)
    assert all(np.mean(np.abs(end[name] - start[name]) > 0.01) > 0.5 for name in "ab"), "no moves"
    # Both are uniform and independent, which fixes the means of all these.
    u, v = stats.gamma.cdf(np.exp(a), 2) - 0.5, stats.norm.cdf(b - a) - 0.5
    moments = np.c_[u, v, u**2, v**2, u * v]
    assert_mean(moments, [0, 0, 1 / 12, 1 / 12, 0], error_below=0.002)


def check(kernel):
    start = jax.tree.map(jnp.asarray, exact_draws())
    target = Target(lambda _, x: (skewed(x), None), is_user_density=True)
    end = moved(kernel, target, Point(start, skewed(start), None), poor_fit())
    np.testing.assert_allclose(end.log_density, skewed(end.position), atol=1e-4)
    assert_skewed(start, end.position)


def without_correction(patch):
    def accept(key, current, proposed, _):
        return base.accept(key, current, proposed, 0)

    for module in (metropolis, mixtures):
        patch.setattr(module, "accept", accept)


def too_lenient(patch):
    def accept(key, current, proposed, correction):
        slack = (current.log_density - proposed.log_density) / 5
        return base.accept(key, current, proposed, correction + slack)

    patch.setattr(metropolis, "accept", accept)


def too_lenient_inside_blackjax(patch):
    step = adapters.BlackJAX.step

    def flatter(self, key, point, target, *tuning):
        wrong = Target(lambda key, x: (0.8 * target.fn(key, x)[0], None))
        new, report = step(self, key, point, wrong, *tuning)
        return target.at(key, new.position), report

    patch.setattr(adapters.BlackJAX, "step", flatter)


def normals():
    return {"a": dist.Normal(1, 1), "b": dist.Normal(-0.5, 2)}


def roughly_b(x):
    """Not the conditional, and dependent on the very block that it replaces."""
    return dist.Normal(0.5 * x["a"] + 0.3 * x["b"], 1.2)


KERNELS = {
    "random walk": (mcmc.RandomWalk, too_lenient),
    "random walk by scales": (lambda: mcmc.RandomWalk({"a": 0.5, "b": 2}), too_lenient),
    "random walk by covariance": (lambda: mcmc.RandomWalk(covariance=ROOT @ ROOT.T), too_lenient),
    "independent": (mcmc.Independent, without_correction),
    "independent from a law": (lambda: mcmc.Independent(normals()), without_correction),
    "mala": (mcmc.MALA, without_correction),
    "mala by steps": (lambda: mcmc.MALA({"a": 0.8, "b": 1.2}), without_correction),
    "pcn": (mcmc.PCN, without_correction),
    "pcn about a normal": (lambda: mcmc.PCN(0.6, reference=normals()), without_correction),
    "blend": (mixtures.DifferentialMixture, without_correction),
    "gibbs": (lambda: mcmc.Gibbs({"a": mcmc.MALA(), "b": roughly_b}), without_correction),
    "nuts": (
        lambda: mcmc.BlackJAX(blackjax.nuts, max_num_doublings=2),
        too_lenient_inside_blackjax,
    ),
}


@pytest.mark.slow_but("random walk", "independent", "pcn", "gibbs", "nuts")
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_leaves_its_target_invariant_and_a_broken_one_does_not(name, monkeypatch):
    make, sabotage = KERNELS[name]
    check(make())
    sabotage(monkeypatch)
    with pytest.raises(AssertionError, match="against"):
        check(make())


def test_a_kernel_from_outside_leaves_its_target_invariant():
    check(outside.UniformWalk())


def test_the_differences_of_a_blend_leave_the_target_invariant(monkeypatch):
    # Untuned, they are only one proposal in twenty.
    step = mixtures.DifferentialMixture.step
    monkeypatch.setattr(
        mixtures.DifferentialMixture,
        "step",
        lambda *given: step(*given[:-1], jnp.array([0.0, 0, 1])),
    )
    check(mixtures.DifferentialMixture())


@pytest.mark.slow
def test_gibbs_trusts_a_simulator():
    def update(spread):
        return lambda x: dist.Simulator(lambda key: x["a"] + spread * jax.random.normal(key))

    check(mcmc.Gibbs({"a": mcmc.RandomWalk(), "b": update(1)}))
    with pytest.raises(AssertionError, match="against"):
        check(mcmc.Gibbs({"a": mcmc.RandomWalk(), "b": update(1.1)}))


@pytest.mark.slow
def test_a_walk_on_integers_and_booleans():
    rng = np.random.default_rng(0)
    start = {"n": jnp.asarray(rng.poisson(3, SIZE)), "on": jnp.asarray(rng.random(SIZE) < 0.7)}

    def density(x):
        count = x["n"] * np.log(3) - jax.scipy.special.gammaln(x["n"] + 1.0)
        return jnp.where(x["n"] < 0, -jnp.inf, count) + x["on"] * special.logit(0.7)

    target, points = Target(lambda _, x: (density(x), None)), Point(start, density(start), None)
    end = moved(mcmc.RandomWalk(), target, points, Preconditioner.standard(2)).position
    assert all(np.mean(end[name] != start[name]) > 0.25 for name in start)
    seen = np.c_[end["n"][:, None] == np.arange(7), end["on"]]
    assert_mean(seen, [*stats.poisson.pmf(np.arange(7), 3), 0.7], error_below=0.003)


def test_a_pseudo_marginal_step_is_exact_and_one_that_estimates_afresh_is_not(monkeypatch):
    def noise_scale(x):
        return 1.5 * jax.nn.sigmoid(2 * x["b"])

    def estimate(key, x):
        return skewed(x) + noise_scale(x) * jax.random.normal(key) - noise_scale(x) ** 2 / 2

    # At equilibrium the estimate that a chain holds is biased by its own size.
    start = jax.tree.map(jnp.asarray, exact_draws())
    spread = noise_scale(start)
    held = skewed(start) + spread * np.random.default_rng(2).normal(size=SIZE) + spread**2 / 2
    target = base.LogDensity(mcmc.PseudoMarginal(estimate), "log_density").target()

    def run():
        end = moved(mcmc.RandomWalk(1.0), target, Point(start, held, None), poor_fit())
        assert_skewed(start, end.position)

    run()

    def forgetful(key, current, proposed, correction):
        again = target.at(jax.random.fold_in(key, 1), current.position)
        return base.accept(key, again, proposed, correction)

    monkeypatch.setattr(metropolis, "accept", forgetful)
    with pytest.raises(AssertionError, match="against"):
        run()


def test_a_transition_is_a_distribution_that_moves_and_marks_nan():
    start, keys = exact_draws(), jax.random.split(jax.random.key(0), SIZE)

    @jax.jit
    def ends(shift):
        def density(x):
            return skewed(x) + 0 * jnp.log(x["b"] + shift)

        return jax.vmap(lambda key, x: mcmc.MALA().transition(density, x, 4).sample(key))(
            keys, start
        )

    assert_skewed(start, ends(1e6))
    spoiled = np.isnan(ends(0.0)["a"])
    assert spoiled[start["b"] < 0].all()
    assert spoiled[start["b"] > 0].any()
    assert not spoiled.all()
