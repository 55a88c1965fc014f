"""A gradient is right, or it warns. The true scores are differences of likelihoods on a grid."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from motes.dynamics import Covariates
from motes.gradients import MOP, Backward
from motes.gradients.analysis import PartialGradientWarning
from tests import oracles
from tests.gradients import jumping
from tests.gradients.jumping import BIASED, CONTINUOUS, JUMPS, UNBIASED, like

Y = np.array([1.3, 0.9, -0.8, 1.6, 1.1, 0.4, 1.9, 1.2, 0.7, 1.5])
# The midpoints of cells whose edges include 0, where the thresholds lie.
CELL = 0.01
GRID = (np.arange(-700, 700) + 0.5) * CELL


def score(model, key, size=1000, **options):
    algorithm = motes.ParticleFilter(size)
    return eqx.filter_grad(motes.log_likelihood)(model, Y, algorithm, key=key, **options)


def trace(model, **options):
    """Trace a gradient, as `jit` would, with no values for the model."""
    eqx.filter_eval_shape(score, model, jax.random.key(0), **options)


def warned(model, **options):
    with pytest.warns(PartialGradientWarning) as caught:
        trace(model, **options)
    (warning,) = (one for one in caught if one.category is PartialGradientWarning)
    return str(warning.message)


def assert_silent(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", PartialGradientWarning)
        trace(model, **options)


@pytest.mark.slow_but("lagged", "drift", "wrapped", "bumped", "cut observation")
@pytest.mark.parametrize("name", BIASED)
def test_a_biased_gradient_names_its_cause(name):
    model, cause = BIASED[name]
    message = warned(model)
    assert message.startswith("The gradient in `a` misses")
    assert cause in message
    assert "The model jumps there" in message
    assert "IteratedFiltering" in message


@pytest.mark.slow_but("time", "angle seen on a circle", "guard on a positive state")
@pytest.mark.parametrize("name", UNBIASED)
def test_an_unbiased_gradient_is_silent(name):
    assert_silent(UNBIASED[name])


@pytest.mark.slow
@pytest.mark.parametrize("placed", [jumping.in_transition, jumping.in_observation])
@pytest.mark.parametrize("name", JUMPS)
def test_every_form_of_jump_is_found(name, placed):
    assert "The model jumps there" in warned(placed(JUMPS[name]))


@pytest.mark.slow
@pytest.mark.parametrize("placed", [jumping.in_transition, jumping.in_observation])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_function_is_no_jump(name, placed):
    assert_silent(placed(CONTINUOUS[name]))


def test_a_jump_is_told_from_kinks_beside_it(precision):
    def model(extra):
        return jumping.in_transition(lambda x: CONTINUOUS["huber"](x) + extra(x))

    assert_silent(model(CONTINUOUS["saturating"]))
    assert "a comparison in `transition`" in warned(model(JUMPS["small"]))


def test_models_that_differ_in_one_number_get_their_own_verdicts():
    class Floored(jumping.Shifted):
        floor: float = 1.0

        def transition(self, x, step):
            return jumping.simulated(lambda x, a: a + jnp.where(x > 1, x, self.floor))(
                self, x, step
            )

    assert_silent(Floored())
    assert "The model jumps there" in warned(Floored(floor=0.0))


def test_a_threshold_out_of_reach_warns_that_it_cannot_be_told():
    model = jumping.in_transition(lambda x: jnp.where(x > 1e12, x, 0))
    assert "could not tell" in warned(model)


def test_only_the_parameters_that_move_the_jump_are_named():
    class Two(jumping.Wrapped):
        noise: jax.Array = motes.param(motes.Positive(), default=0.7)

        def observation(self, x, step):
            return dist.Normal(x, self.noise)

    assert warned(Two()).startswith("The gradient in `a` misses")


@pytest.mark.slow
def test_a_kink_beside_a_table_of_covariates_is_silent():
    class Forced(jumping.Shifted):
        table: Covariates = eqx.field(
            default_factory=lambda: Covariates(np.arange(12.0), np.arange(12.0))
        )

        def transition(self, x, step):
            def mean(x, a):
                return a + self.table(step.time) * jnp.where(x > 0, x, x / 2)

            return jumping.simulated(mean)(self, x, step)

    assert_silent(Forced())


@pytest.mark.slow
def test_a_named_estimator_is_told_of_one_that_is_right():
    assert "Backward()" in warned(jumping.Threshold(), gradient=MOP())
    assert "MOP(1.0)" in warned(jumping.CutTransition(), gradient=Backward())


def true_score(a, *, initial=None, moves=None, seen=None, step=CELL):
    """Each argument gives a law on the grid at a value of `a`, in place of that of `Shifted`."""

    def value(a):
        first = initial(a) if initial else stats.norm.pdf(GRID)
        kernel = moves(a) if moves else stats.norm.pdf(GRID, 0.5 * GRID[:, None] + a, 0.6)
        rows = seen(a) if seen else stats.norm.pdf(Y[:, None], GRID, 0.7)
        return oracles.forward(first * CELL, kernel * CELL, rows)

    return (value(a + step) - value(a - step)) / (2 * step)


def cut_normal(loc, cut):
    return (cut < GRID) * stats.norm.pdf(GRID, loc) / stats.norm.sf(cut, loc)


def scores(model, **options):
    return oracles.replicate(lambda key: score(model, key, 4000, **options).a, 24)


def two_levels(a):
    return stats.norm.pdf(Y[:, None], 0.3 * GRID + np.sign(GRID), 0.7)


@pytest.mark.slow_but("cut transition")
@pytest.mark.parametrize("name", ["threshold with a density", "cut transition", "cut initial"])
def test_the_default_takes_the_estimator_that_is_right(name):
    laws = {
        "threshold with a density": {"seen": two_levels},
        "cut transition": {"moves": lambda a: cut_normal(0.5 * GRID[:, None], a)},
        "cut initial": {"initial": lambda a: cut_normal(0.0, a)},
    }
    oracles.assert_mean(scores(UNBIASED[name]), true_score(0.3, **laws[name]), error_below=0.1)


@pytest.mark.slow
def test_a_sign_written_as_a_quotient_keeps_the_states_still():
    model = like(observation=lambda self, x, step: dist.Normal(0.3 * x + x / jnp.abs(x), 0.7))
    oracles.assert_mean(scores(model), true_score(0.3, seen=two_levels), error_below=0.1)


@pytest.mark.slow
def test_the_gradient_that_warns_is_indeed_biased():
    with pytest.warns(PartialGradientWarning):
        found = scores(jumping.Lagged())
    assert abs(found.mean() - true_score(0.3, seen=two_levels)) > 10 * found.std()


@pytest.mark.slow
def test_the_gradient_through_a_kink_is_right():
    def moves(a):
        parents = GRID[:, None]
        return stats.norm.pdf(GRID, 0.5 * parents + a - 0.4 * np.maximum(parents - 1, 0), 0.6)

    model = jumping.in_transition(lambda x: jnp.where(x > 1, 0.4 - 0.4 * x, 0))
    oracles.assert_mean(scores(model), true_score(0.3, moves=moves, step=1e-4), error_below=0.1)


def test_a_mixture_has_the_derivative_in_a_weight_of_zero():
    def log_density(weight):
        parts = [dist.Normal(0.0, 1.0), dist.Normal(1.0, 2.0)]
        return dist.Mixture(parts, probs=jnp.stack([1 - weight, weight])).log_prob(0.8)

    ratio = stats.norm.pdf(0.8, 1, 2) / stats.norm.pdf(0.8)
    assert jax.grad(log_density)(0.0) == pytest.approx(ratio - 1, rel=1e-5)
    assert jax.grad(log_density)(1.0) == pytest.approx(1 - 1 / ratio, rel=1e-5)


@pytest.mark.slow
def test_the_score_of_an_observation_weight_of_zero():
    def seen(a):
        usual, odd = (stats.norm.pdf(Y[:, None], *law) for law in ((GRID, 0.7), (GRID + 0.5, 0.9)))
        return (1 - a) * usual + a * odd

    def moves(a):
        return stats.norm.pdf(GRID, 0.5 * GRID[:, None], 0.6)

    # The likelihood is a polynomial in the weight, so a central difference gives the one-sided one.
    truth = true_score(0.0, moves=moves, seen=seen, step=1e-5)
    oracles.assert_mean(scores(jumping.Contaminated(0.0)), truth, error_below=0.1)


def _weights(self):
    return jnp.stack([1 - self.a, self.a])


DRAWN_WITH_ODDS = {
    "mixture": lambda self, x, step: dist.Mixture(
        [dist.Normal(x / 2, 0.6), dist.Normal(x, 3.0)], probs=_weights(self)
    ),
    "categorical": lambda self, x, step: dist.Categorical(probs=_weights(self)),
    "binomial": lambda self, x, step: dist.Binomial(3, probs=self.a),
    "poisson": lambda self, x, step: dist.Poisson(self.a),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DRAWN_WITH_ODDS)
def test_odds_of_zero_in_a_transition_warn(name, key):
    kind = type(like(transition=DRAWN_WITH_ODDS[name]))

    def slope(a):
        return score(kind(a), key, 50).a

    with warnings.catch_warnings():
        warnings.simplefilter("error", PartialGradientWarning)
        slope(0.1)
    with pytest.warns(PartialGradientWarning, match=r"gradient in `a`.*exactly 0"):
        slope(0.0)
    assert jax.export.export(jax.jit(slope))(0.1).out_avals[0].shape == ()
