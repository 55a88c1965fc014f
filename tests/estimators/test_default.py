"""What the default chooses, and what its choices and IF2's measuring cost."""

import jax
import numpy as np
import pytest
from scipy import optimize

import motes
from examples import influenza
from motes import distributions as dist
from motes.estimators import IteratedFiltering
from motes.estimators.gradient_ascent import laplace_starts
from motes.estimators.objective import Objective
from tests import oracles
from tests.models import Autoregression, SimulatedAutoregression, series, variant
from tests.oracles import flat

Y = series(150, gaps=[3, 40, 41])


@pytest.fixture
def runs(monkeypatch):
    """The particles of each run of the filter, with whether it took a score."""
    found = []

    def counted(self, points, draws, scores, real=Objective.runs):
        found.extend([(self.num_particles, scores)] * len(points))
        return real(self, points, draws, scores)

    monkeypatch.setattr(Objective, "runs", counted)
    return found


def shortfall(model, y=Y):
    bounds = [(-0.99, 0.99), (0.01, 9), (0.01, 9)]
    best = optimize.minimize(
        lambda p: -oracles.autoregression(y, *p).llf, [0.8, 0.6, 0.9], bounds=bounds
    )
    return -best.fun - oracles.autoregression(y, *flat(model)[:3]).llf


@pytest.mark.slow
def test_a_given_filter_decides_the_estimate_after_a_cheaper_one(runs, key):
    y = series(600)
    fit = motes.fit(Autoregression(0.0, 2.0, 2.0), y, motes.ParticleFilter(800), key=key)
    sizes = [size for size, scores in runs if scores]
    assert sizes == sorted(sizes)
    assert set(sizes) == {200, 800}
    assert fit.method == "a trust-region search on the Backward() score, with 800 particles"
    assert fit.converged
    assert shortfall(fit.model, y) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_filter_grows_where_its_noise_is_the_limit(seed):
    # The search settles within three rounds, when the log-likelihood is still about 10 too low.
    y = series(300)
    start = Autoregression(0.5, 1.0, 0.03)
    fit = motes.fit(start, y, key=jax.random.key(seed), fixed="sigma")
    assert int(fit.method.split("with ")[1].split()[0].replace(",", "")) > 1000

    def loss(point):
        return -oracles.autoregression(y, *point, 0.03).llf

    best = optimize.minimize(loss, [0.5, 1], bounds=[(-0.99, 0.99), (0.01, 9)]).fun
    assert loss(flat(fit.model)[:2]) < best + 0.1
    assert fit.log_likelihood == pytest.approx(-best, abs=3)  # The most noise allowed in one run.


@pytest.mark.slow
def test_with_no_density_a_quiet_gradient_is_chosen_and_a_noisy_one_is_not(key):
    class Shaky(SimulatedAutoregression):
        """The same law again, whose draws depend wildly on `tau` by a rotation of their noise."""

        def transition(self, x, step):
            def moved(noise):
                turn = 300 * self.tau
                shock = jax.numpy.cos(turn) * noise[0] + jax.numpy.sin(turn) * noise[1]
                return self.rho * x + self.tau * shock

            return dist.Pushforward(moved, dist.Normal(np.zeros(2), 1.0))

    # The noise of a value grows with the series, and that of a discounted gradient does not.
    for kind, y, choice in ((SimulatedAutoregression, series(1500), "MOP"), (Shaky, Y, "values")):
        fit = motes.fit(kind(0.0, 2.0, 2.0), y, key=key)
        assert fit.method.startswith("iterated filtering, then")
        assert choice in fit.method
        assert f"By {fit.method}." in str(fit)
        assert fit.converged
        assert shortfall(fit.model, y) < 0.1


@pytest.mark.slow_but("False")
@pytest.mark.parametrize("renewal", [True, False])
def test_if2_with_and_without_renewal(renewal, key):
    method = IteratedFiltering(renewal=renewal, cooling=0.92 if renewal else 0.98)
    start = SimulatedAutoregression(0.0, 2.0, 2.0)
    fit = motes.fit(start, Y, key=key, method=method, standard_errors=False)
    assert shortfall(fit.model) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_measuring_after_if2_takes_no_more_filters_than_its_passes(runs, seed):
    # The transition is dear, so that a pass costs little more than a filter.
    method, data = IteratedFiltering(), influenza.daily(influenza.simulated())
    motes.fit(influenza.Influenza(2.5, 1.0, 0.9), data, key=jax.random.key(seed), method=method)
    assert method.num_steps / 2 < len(runs) <= method.num_steps
    assert not any(scores for _, scores in runs)


@pytest.mark.slow
def test_if2_as_published_walks_by_its_scale_and_cooling_alone(key):
    class Unused(Autoregression):
        spare: jax.Array = motes.param(default=0.0)

    # With nothing observed there is no selection, so the swarm's variance is that of the walk.
    method = IteratedFiltering(10, scale=0.5, cooling=0.9, renewal=False)
    options = {"method": method, "fixed": ("rho", "tau", "sigma"), "standard_errors": False}
    fit = motes.fit(Unused(), np.full(200, np.nan), motes.ParticleFilter(4000), key=key, **options)
    swarm = np.asarray(fit.state.iteration.points)
    assert swarm.var() == pytest.approx(
        np.sum(0.25 * 0.81 ** np.arange(10)), rel=4 * (2 / 4000) ** 0.5
    )
    assert fit.model.spare == pytest.approx(swarm.mean(), abs=1e-5)


@pytest.mark.slow
def test_a_dear_search_starts_from_the_maximum_of_the_laplace_approximation(runs, monkeypatch, key):
    start, algorithm = Autoregression(0.1, 3.0, 3.0), motes.ParticleFilter(2000)
    motes.fit(start, Y, algorithm, key=key, standard_errors=False)
    assert {size for size, _ in runs} == {2000}
    num_scores = runs.count((2000, True))
    runs.clear()
    monkeypatch.setattr(laplace_starts, "_COMPILING", 1)
    result = motes.fit(start, Y, algorithm, key=key, standard_errors=False)
    assert (1, True) in runs
    assert runs.count((2000, True)) < num_scores
    assert shortfall(result.model) < 0.3
    runs.clear()
    heavy = variant(transition=lambda self, x, step: dist.StudentT(5.0, self.rho * x, self.tau))
    motes.fit(heavy, Y, algorithm, key=key, standard_errors=False)
    assert {size for size, _ in runs} == {2000}
