"""What a user adds, in the verbs. The common tables of each slot hold `tests/outside.py` too."""

import ast
import inspect
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from motes import extend, native
from motes.estimators import EM, OnlineEM
from motes.native import lowering
from motes.samplers import PMMH, SMC2
from tests import interface, oracles, outside
from tests.estimators.test_offline import nile_shortfall
from tests.models import Autoregression, Level, SimulatedAutoregression, series, variant
from tests.oracles import assert_mean, replicate
from tests.samplers import conjugate

Y, KALMAN = series(10, gaps=[0, 4]), outside.ScalarKalman()
PARTS = {"resampler": outside.Strata(), "trigger": outside.LargestWeight()}
PARTS |= {"proposal": outside.BetterOfTwo(), "lookahead": outside.OneDraw()}


def test_the_outsiders_use_public_names_and_fill_every_slot():
    tree = ast.parse(inspect.getsource(outside))
    imported = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert [node.module for node in imported if node.module.startswith("motes")] == ["motes"]
    own = [
        one for one in vars(outside).values() if getattr(one, "__module__", "") == outside.__name__
    ]
    bases = {base for one in own if isinstance(one, type) for base in one.__bases__}
    slots = {one for one in vars(extend).values() if inspect.isabstract(one)}
    assert len(slots) == 16
    assert slots <= bases
    for cls in own:
        for base in set(getattr(cls, "__bases__", ())) & slots:
            public = interface.extension_members(f"motes.extend.{base.__name__}")
            assert {name for name in vars(cls) if name[0] != "_" and hasattr(base, name)} <= {
                *public,
                "num_warmup",
            }


def test_a_filter_of_ones_own_has_its_own_smoother_and_forecasts(key):
    smoothed = motes.smooth(Autoregression(), Y, KALMAN, method=outside.ScalarRTS())
    mean, variance = np.squeeze(oracles.smoothed(oracles.autoregression(Y)))
    np.testing.assert_allclose([smoothed.mean, smoothed.variance], [mean, variance], atol=1e-5)
    state = motes.filter(Autoregression(), Y, KALMAN).state
    ahead = motes.forecast(Autoregression(), state, 1, key=key, num_samples=10_000)
    assert_mean(ahead.states[:, 0], 0.8 * mean[-1], error_below=0.01)


@pytest.mark.slow_but("leaning")
@pytest.mark.parametrize(
    "algorithm",
    [outside.LeaningFilter(400), outside.Bootstrap(400), motes.ParticleFilter(400, **PARTS)],
    ids=["leaning", "bootstrap", "parts"],
)
def test_their_particles_are_smoothed(algorithm):
    runs = replicate(lambda key: motes.smooth(Autoregression(), Y, algorithm, key=key).mean, 200)
    exact = oracles.smoothed(oracles.autoregression(Y))[0][:, 0]
    assert_mean(runs, exact, error_below=0.01, slack=4 / 400)


@pytest.mark.slow_but("kalman", "adam")
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"algorithm": KALMAN}, id="kalman"),
        pytest.param({"algorithm": KALMAN, "method": outside.Adam()}, id="adam"),
        pytest.param({"method": outside.Adam(400)}, id="adam with particles"),
        pytest.param({"algorithm": outside.Bootstrap(1000)}, id="by values"),
        pytest.param({"algorithm": motes.ParticleFilter(**PARTS)}, id="parts"),
        pytest.param({"gradient": outside.AlongPaths()}, id="surrogate"),
        pytest.param({"gradient": outside.KeptDerivative()}, id="relaxation"),
        pytest.param(
            {"algorithm": motes.ParticleFilter(300), "method": EM(outside.GumbelPaths(50))}, id="em"
        ),
    ],
)
def test_they_fit_the_nile(options, reference, key):
    y = reference("nile")["volume"]
    fit = motes.fit(Level(1000, 1e4), y, key=key, **options)
    assert nile_shortfall(fit.model, y) < 0.2
    assert fit.standard_errors["h"] == pytest.approx(3146, rel=0.25)


@pytest.mark.slow
def test_a_forward_smoother_serves_online_em_as_ours_does(key):
    found, expected = (
        motes.fit(
            Autoregression(), series(150), motes.ParticleFilter(50), key=key, method=OnlineEM(one)
        )
        for one in (outside.AllPairs(), motes.smoothers.FFBSm())
    )
    assert abs(found.model.rho - 0.8) > 1e-3
    np.testing.assert_allclose(oracles.flat(found.model), oracles.flat(expected.model), rtol=0.02)


@pytest.mark.slow_but("population")
@pytest.mark.parametrize(
    ("algorithm", "method"),
    [
        pytest.param(KALMAN, outside.SharedWidth(), id="population"),
        pytest.param(motes.ParticleFilter(64), outside.SharedWidth(), id="population on particles"),
        pytest.param(outside.Bootstrap(64), PMMH(4000, move=outside.UniformWalk(0.7)), id="pmmh"),
        pytest.param(outside.LeaningFilter(64), SMC2(2000), id="smc2"),
    ],
)
def test_they_sample_the_exact_posterior(algorithm, method, key):
    arguments = conjugate.Noisy(), conjugate.PRIOR, conjugate.Y, algorithm
    conjugate.assert_exact(motes.posterior(*arguments, key=key, method=method).samples)


@pytest.mark.parametrize(
    "algorithm",
    [motes.ParticleFilter(1000, **PARTS), outside.LeaningFilter(1000), outside.Bootstrap(1000)],
    ids=["parts", "leaning", "bootstrap"],
)
def test_they_run_natively(algorithm, key):
    model = variant(observation=lambda self, x, step: outside.Logistic(x, self.sigma))
    program = jax.make_jaxpr(lambda key: motes.log_likelihood(model, Y, algorithm, key=key))(key)
    assert lowering.marked_within(program)
    assert native.obstacles(program) == []


def test_a_law_of_ones_own_is_filtered():
    model = variant(observation=lambda self, x, step: outside.Logistic(x, self.sigma))
    exact = oracles.autoregressive(lambda x: stats.logistic.pdf(Y[:, None], x, 0.9))
    runs = replicate(lambda key: motes.filter(model, Y, motes.ParticleFilter(500), key=key), 200)
    oracles.assert_filters(runs, exact, bias=3 / 500)


def test_what_they_do_not_declare_is_refused(key):
    def score(algorithm, model=None, **options):
        def value(model):
            return motes.log_likelihood(model, Y, algorithm, key=key, **options)

        return jax.eval_shape(jax.grad(value), model or Autoregression())

    with pytest.raises(TypeError, match=r"Bootstrap is random.*has_pathwise_gradient"):
        score(outside.Bootstrap(10))
    with pytest.raises(TypeError, match="Bootstrap is random"):
        jax.grad(lambda model: motes.filter(model, Y, outside.Bootstrap(10), key=key).mean[0])(
            Autoregression()
        )
    with pytest.raises(TypeError, match="model's own draws"):
        score(outside.LeaningFilter(10), SimulatedAutoregression())
    with pytest.raises(TypeError, match="needs a density"):
        score(motes.ParticleFilter(10), SimulatedAutoregression(), gradient=outside.AlongPaths())
    start = variant(initial=lambda self, step: dist.Dirac(self.rho))
    with pytest.raises(ValueError, match="sets the first state exactly"):
        score(motes.ParticleFilter(10), start, gradient=outside.AlongPaths())
    with pytest.raises(TypeError, match="this filter's moves replace"):
        motes.smooth(
            Autoregression(), Y, motes.TemperedFilter(10), key=key, method=outside.GumbelPaths()
        )
    with pytest.raises(TypeError, match="has no smoother"):
        motes.smooth(Autoregression(), Y, KALMAN)
    with pytest.raises(TypeError, match="no method `quantiles`"):
        motes.filter(Autoregression(), Y, KALMAN, save="quantiles")


def test_their_mistakes_are_reported(key):
    class Careless(outside.ScalarKalman):
        def step(self, model, key, belief, row):
            return extend.StepResult(belief, -(row.y**2))

    class Bare(outside.ScalarKalman):
        def init(self, model, timeline, key):
            return super().init(model, timeline, key).belief

    class PastTheEnd(extend.Resampler):
        def choose(self, key, expected, num_samples):
            return jnp.arange(num_samples) + 1

    with pytest.raises(motes.ModelError, match=r"own `step` gave an increment of NaN .* step 0"):
        motes.filter(Autoregression(), Y, Careless())
    with pytest.raises(TypeError, match=r"Bare\.init must return a motes\.extend\.StepResult"):
        motes.filter(Autoregression(), Y, Bare())
    with pytest.raises(motes.ModelError, match="out of range"):
        motes.filter(
            Autoregression(),
            Y,
            outside.LeaningFilter(50, PastTheEnd(), motes.triggers.ESS(1)),
            key=key,
        )


class Quadratic(eqx.Module):
    """A look-ahead whose best precision is known."""

    log_precision: jax.Array

    def __call__(self, model, x, y, step):
        return -jnp.exp(self.log_precision) * (y - model.rho * x) ** 2 / 2


def test_a_look_ahead_climbs_to_the_one_with_the_least_variance():
    # With the optimal proposal, the best is the predictive density itself.
    model, y = Autoregression(0.9, 0.3, 0.4), series(6, gaps=[3]) / 2
    best = -math.log(0.3**2 + 0.4**2)

    def value(log_precision, key):
        lookahead = motes.lookaheads.Custom(Quadratic(log_precision))
        algorithm = motes.ParticleFilter(
            100, ess_threshold=1, proposal=motes.proposals.Laplace(), lookahead=lookahead
        )
        return motes.log_likelihood(
            model, y, algorithm, key=key, gradient=motes.gradients.Soft(1.0)
        )

    points = best + jnp.array([-0.5, 0, 0.3])
    slopes = replicate(lambda key: jax.vmap(jax.grad(value), (0, None))(points, key), 300)
    mean, error = slopes.mean(0), slopes.std(0) / 300**0.5
    assert mean[0] > 4.5 * error[0] > 0
    assert abs(mean[1]) < 1e-3 * mean[0]
    assert mean[2] < -4.5 * error[2]


@pytest.mark.slow
def test_the_means_of_an_auxiliary_filter_have_kalmans_gradient():
    algorithm = motes.ParticleFilter(
        2000, ess_threshold=0.9, lookahead=motes.lookaheads.PredictedMean()
    )

    def loss(model, key):
        return motes.filter(model, Y, algorithm, key=key, gradient=motes.gradients.MOP()).mean.sum()

    exact = oracles.differences(
        lambda *p: oracles.autoregression(Y, *p).filtered_state.sum(), [0.8, 0.6, 0.9]
    )
    slopes = replicate(lambda key: jax.grad(loss)(Autoregression(), key), 400)
    assert_mean(oracles.rows(slopes), exact, error_below=0.06)
