"""Dependent parts: the law itself, and models that return one."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from motes.core.timeline import Timeline
from motes.gradients.analysis import analyse
from tests import models, oracles
from tests.oracles import assert_mean, differences, flat, replicate

PF = motes.ParticleFilter(400)


def trials(a=2.0):
    return dist.Chain(
        z_chance=dist.Beta(a, 5.0),
        count=lambda earlier: dist.Binomial(20, earlier["z_chance"]),
        level=lambda earlier: dist.Normal(jnp.arange(21.0)[earlier["count"]], 1.0),
    )


def test_the_density_and_the_draws_follow_the_order_given():
    value = {"z_chance": 0.3, "count": 4.0, "level": 5.0}
    terms = stats.beta(2, 5).logpdf(0.3), stats.binom(20, 0.3).logpmf(4), stats.norm(4).logpdf(5)
    assert jax.jit(lambda a: trials(a).log_prob(value))(2.0) == pytest.approx(sum(terms), rel=1e-5)
    drawn = replicate(trials().sample, 20_000)
    masses = stats.betabinom(20, 2, 5).pmf(np.arange(21))
    assert_mean(np.eye(21)[drawn["count"]], masses, error_below=0.003, slack=1e-4)
    assert stats.kstest(np.asarray(drawn["level"] - drawn["count"]), "norm").pvalue > 1e-4


def test_a_part_may_be_missing_unless_an_observed_one_reads_it():
    fn = jax.jit(jax.value_and_grad(lambda a, value: trials(a).observed_log_prob(value)))
    value = {"z_chance": 0.3, "count": np.nan, "level": np.nan}
    got, slope = fn(2.0, value)
    assert got == pytest.approx(stats.beta(2, 5).logpdf(0.3), rel=1e-5)
    assert slope == pytest.approx(differences(lambda a: stats.beta(a, 5).logpdf(0.3), [2])[0], 1e-4)
    assert trials().can_marginalize(value)
    assert not flat(fn(2.0, dict.fromkeys(value, np.nan))).any()
    assert np.isnan(fn(2.0, value | {"level": 1.0})[0])
    apart = dist.Chain(a=dist.Normal(0, 1), b=dist.Normal(0, 1), c=lambda x: dist.Normal(x["b"], 1))
    partly = apart.observed_log_prob({"a": np.nan, "b": 1.0, "c": 1.0})
    assert partly == pytest.approx(stats.norm.logpdf([1, 0]).sum())


def test_a_filter_refuses_a_row_that_reads_a_missing_part(key):
    def observation(self, x, step):
        return dist.Chain(a=dist.Normal(x, 1), b=lambda y: dist.Normal(y["a"] + x, 1))

    model = models.variant(observation=observation)
    data = {"a": np.array([0.0, np.nan]), "b": np.array([np.nan, 1.0])}
    with pytest.raises(ValueError, match=r"Row 1 .* reads a missing one"):
        motes.filter(model, data, PF, key=key)


def test_mistakes_are_named(key):
    with pytest.raises(ValueError, match="reads `b`, but may read only those before it"):
        dist.Chain(a=lambda x: dist.Normal(x["b"], 1), b=dist.Normal(0, 1)).sample(key)
    with pytest.raises(TypeError, match="part `b` of a Chain returns must be a distribution"):
        dist.Chain(a=dist.Normal(0, 1), b=lambda x: x["a"] + 1).sample(key)
    with pytest.raises(TypeError, match="by name"):
        dist.Chain({"a": dist.Normal(0, 1)})
    with pytest.raises(ValueError, match="same names"):
        trials().log_prob({"count": 1})


def test_it_can_do_what_all_of_its_parts_can():
    def after_a_normal(part):
        return dist.Chain(a=dist.Normal(0, 1), b=part)

    assert not after_a_normal(lambda x: dist.Simulator(lambda key: x["a"])).has_density()
    assert not after_a_normal(lambda x: dist.Density(lambda b: -b * x["a"])).has_sampler()
    assert after_a_normal(lambda x: dist.Dirac(x["a"])).is_singular()
    assert after_a_normal(lambda x: dist.Normal(jnp.zeros(2), x["a"] ** 2)).noise_size() == 3


class Trend(motes.Model):
    """A level that moves by the new slope."""

    bend: jax.Array = motes.param(motes.Positive(), default=0.3)
    step_size: jax.Array = motes.param(motes.Positive(), default=0.5)

    def after(self, slope, level):
        return dist.Chain(
            slope=dist.Normal(0.7 * slope, self.bend),
            level=lambda new: dist.Normal(0.5 * level + 2 * new["slope"], self.step_size),
        )

    def initial(self, step):
        return self.after(0.0, 0.0)

    def transition(self, x, step):
        return self.after(x["slope"], x["level"])

    def observation(self, x, step):
        return dist.Normal(x["level"], 0.8)


Y = models.series(25, gaps=(4,))


def exact(bend=0.3, step_size=0.5):
    """By statsmodels, with the level first."""
    q = bend**2 * np.outer([2, 1], [2, 1]) + np.diag([step_size**2, 0])
    matrices = {"a": [[0.5, 1.4], [0, 0.7]], "q": q, "c": [[1, 0]], "r": 0.64}
    return oracles.kalman(Y, **matrices, mean=[0, 0], covariance=q)


def test_the_kalman_filter_reads_a_linear_chain():
    got = motes.log_likelihood(Trend(), Y, motes.KalmanFilter())
    assert got == pytest.approx(exact().llf, rel=1e-5)


@pytest.mark.slow_but("Backward")
@pytest.mark.parametrize("name", ["Backward", "MOP"])
def test_the_gradient_is_kalmans(name):
    gradient = motes.gradients.Backward() if name == "Backward" else motes.gradients.MOP(1.0)

    def slope(key):
        fn = eqx.filter_grad(motes.log_likelihood)
        return jnp.stack(jax.tree.leaves(fn(Trend(), Y, PF, key=key, gradient=gradient)))

    expected = differences(lambda *s: exact(*s).llf, (0.3, 0.5))
    assert_mean(replicate(slope, 1500), expected, error_below=0.15, slack=0.1)


@pytest.mark.slow
def test_the_smoothed_means_are_kalmans():
    def means(key):
        mean = motes.smooth(Trend(), Y, PF, key=key).mean
        return jnp.stack([mean["level"], mean["slope"]])

    assert_mean(replicate(means, 60), exact().smoothed_state, error_below=0.02, slack=0.01)


class Infections(motes.Model):
    """A gamma draw sets the chance of a binomial one."""

    rate: jax.Array = motes.param(motes.Positive(), default=0.4)

    def initial(self, step):
        return dist.Chain(
            force=dist.Gamma(3.0, 3 / self.rate),
            cases=lambda new: dist.Binomial(30, -jnp.expm1(-new["force"])),
        )

    def transition(self, x, step):
        return self.initial(step)

    def observation(self, x, step):
        return dist.Censored(dist.Poisson(x["cases"] + 0.5), low=4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "MOP"])
def test_a_gamma_then_a_binomial_draw_has_its_gradient(name):
    y, cases = np.array([4, 12, 9, 4, 17]), np.arange(31)

    def by_quadrature(rate):
        force = stats.gamma(3, scale=rate / 3).ppf((np.arange(20_000) + 0.5) / 20_000)
        masses = stats.binom(30, -np.expm1(-force[:, None])).pmf(cases).mean(0)
        reports = stats.poisson(cases + 0.5)
        return sum(np.log(masses @ (reports.cdf(4) if k == 4 else reports.pmf(k))) for k in y)

    def run(key):
        options = {} if name == "default" else {"gradient": motes.gradients.MOP(1.0)}
        fn = eqx.filter_value_and_grad(motes.log_likelihood)
        value, slope = fn(Infections(), y, motes.ParticleFilter(2000), key=key, **options)
        return jnp.stack([value, slope.rate])

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        runs = replicate(run, 250)
    expected = [by_quadrature(0.4), *differences(by_quadrature, [0.4])]
    assert_mean(runs, expected, error_below=0.06, slack=0.01)


def test_an_invalid_count_within_a_chain_stops_the_filter(key):
    def transition(self, x, step):
        return dist.Chain(
            force=dist.Gamma(3.0, 1.0), cases=lambda new: dist.Binomial(30, new["force"])
        )

    with pytest.raises(motes.ModelError, match="transition"):
        motes.filter(models.variant(Infections, transition=transition), np.full(3, 5), PF, key=key)


def test_a_jump_between_parts_turns_off_non_centring():
    def analysed(part):
        def transition(self, x, step):
            return dist.Chain(slope=dist.Normal(x["slope"], self.bend), level=part)

        model = models.variant(Trend, transition=transition)
        subject = model, Timeline(motes.Data(Y))
        return analyse(*eqx.partition(subject, (True, False)))

    assert analysed(lambda new: dist.Normal(new["slope"], 1.0)).is_smooth_in_state
    assert not analysed(lambda new: dist.Normal(new["slope"] > 0, 1.0)).is_smooth_in_state
    assert not analysed(lambda new: dist.Uniform(-9, new["slope"] ** 2)).is_smooth_in_state
