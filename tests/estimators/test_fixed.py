"""Fixed entries, fixed values on an edge, and the zeros of a Simplex."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import motes
from motes import distributions as dist
from motes.core.parameters import Space
from motes.estimators import EM, DirectSearch, IteratedFiltering, OnlineEM, RecursiveML
from motes.models import HiddenMarkov
from tests import oracles
from tests.models import Autoregression, Chain, series

KALMAN, FINITE, Y = motes.KalmanFilter(), motes.FiniteStateFilter(), series(100)
COVARIANCE = np.array(
    [[2.0, 0.3, 0.0, -0.4], [0.3, 1.0, 0.2, 0.1], [0.0, 0.2, 1.5, 0.5], [-0.4, 0.1, 0.5, 0.9]]
)
LEFT_TO_RIGHT = np.array([[0.9, 0.1, 0.0], [0.0, 0.8, 0.2], [0.0, 0.0, 1.0]])


class Everything(Autoregression):
    load: jax.Array = motes.param(default=(0.1, 0.2, 0.3))
    moves: jax.Array = motes.param(motes.Simplex(), default=np.array([[0.2, 0.3, 0.5]] * 2))
    q: jax.Array = motes.param(motes.PositiveDefinite(), default=COVARIANCE)


@pytest.mark.parametrize(
    ("given", "normalised"),
    [
        (["sigma", "rho"], ("rho", "sigma")),
        (["load[-1]", "moves[0,1]"], ("load[2]", "moves[0, 1]")),
        (["moves[1][0]", "moves[0]"], ("moves[0]", "moves[1, 0]")),
        ("moves[:, -1]", ("moves[0, 2]", "moves[1, 2]")),
        (["moves[1, 0]", "moves[1, 2]"], ("moves[1]",)),
        (["load[0]", "load[1:]"], ("load",)),
        ("q[0, 1]", ("q[0, 1]", "q[1, 0]")),
    ],
)
def test_spellings_of_entries(given, normalised):
    space = Space(Everything(), given)
    assert space.fixed == normalised
    assert eqx.tree_equal(Space(space.model, space.fixed), space)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ("load[3]", r"shape \(3,\), so 3 is out of range"),
        ("load[-4]", "out of range"),
        ("load[0, 0]", "fewer indices"),
        ("load[a]", "no index"),
        ("load[0", "no index"),
        ("load[]", "no index"),
        ("moves[:][0]", "no index"),
        ("load[2:1]", "empty"),
        ("rho[0]", "one number"),
        ("loads[0]", "not a parameter"),
        (["q[0, 0]", "q[1, 1]", "q[3, 3]", "q[0, 1]"], "separate parameters"),
    ],
)
def test_bad_entries(fixed, message):
    with pytest.raises(ValueError, match=message):
        motes.fit(Everything(), Y, KALMAN, fixed=fixed)


def test_names_of_entries_and_coordinates():
    space = Space(Everything(q=np.eye(2)), ["rho", "tau", "load[1]", "moves[0, 2]", "q[0, 0]"])
    assert space.coordinate_names() == (
        *("sigma", "load[0]", "load[2]", "moves[0, 0]", "moves[1, 0]", "moves[1, 1]"),
        *("q[1, 0]", "q[1, 1]"),
    )
    found = dict(zip(space.names(), space.entries(space.model).tolist(), strict=True))
    expected = {"sigma": 0.9, "load[0]": 0.1, "load[2]": 0.3, "moves[0, 0]": 0.2}
    expected |= {"moves[0, 1]": 0.3, "moves[1, 0]": 0.2, "moves[1, 1]": 0.3, "moves[1, 2]": 0.5}
    assert found == pytest.approx(expected | {"q[0, 1]": 0, "q[1, 0]": 0, "q[1, 1]": 1})


def degenerate():
    return COVARIANCE * np.outer([1, 0, 1, 1], [1, 0, 1, 1])


# Each size is the dimension of the set: that of the whole constraint, less one for each equation.
@pytest.mark.slow_but("variances", "zeros")
@pytest.mark.parametrize(
    ("name", "value", "fixed", "size"),
    [
        pytest.param("moves", [[0.2, 0.3, 0.1, 0.4]], ["[0, 3]"], 2, id="last"),
        pytest.param("moves", LEFT_TO_RIGHT, [], 2, id="zeros"),
        pytest.param("moves", [[0.2, 0, 0.1, 0.7], [0.5, 0.5, 0, 0]], ["[0, 0]"], 2, id="both"),
        pytest.param("q", COVARIANCE, ["[1, 0]", "[2, 3]", "[3, 0]"], 7, id="covariances"),
        pytest.param("q", COVARIANCE, [f"[{n}, {n}]" for n in range(4)], 6, id="correlations"),
        pytest.param("q", COVARIANCE, ["[2]"], 6, id="row"),
        pytest.param("q", COVARIANCE, ["[2:, 2:]", "[0, 3]"], 6, id="block"),
        pytest.param("q", COVARIANCE, ["[0, 0]", "[2, 2]", "[3, 3]", "[0, 2]"], 6, id="variances"),
        pytest.param("q", degenerate(), ["[1, 1]"], 6, id="no variance"),
        pytest.param("q", np.stack([np.ones((2, 2)), np.eye(2)]), ["[0]"], 3, id="singular"),
    ],
)
def test_tied_entries_map_one_to_one_onto_what_is_allowed(name, value, fixed, size, float64):
    others = {"rho", "tau", "sigma", "load", "moves", "q"} - {name}
    space = Space(Everything(**{name: value}), [*others, *(name + index for index in fixed)])
    given, held = np.asarray(value), space.held()[name]

    @jax.jit
    def maps(point):
        model, back = space.at(point), space.at(space.origin())
        slope = jax.jacrev(lambda at: space.entries(space.at(at)))(point)
        return getattr(model, name), space.locate(model), getattr(back, name), slope

    point = np.random.default_rng(0).normal(size=size)
    assert len(space.owners()) == size
    moved, located, back, slope = map(np.asarray, maps(point))
    np.testing.assert_allclose(located, point, atol=1e-9)
    np.testing.assert_allclose(back, given, atol=1e-12)
    assert np.linalg.matrix_rank(slope) == size
    assert (moved[held] == given[held]).all()
    if name == "moves":
        np.testing.assert_allclose(moved.sum(-1), 1)
        assert ((moved > 0) == (given > 0)).all()
    else:
        np.testing.assert_allclose(moved, moved.mT, atol=1e-12)
        assert np.linalg.eigvalsh(moved).min() > -1e-12


class Variances(motes.Model):
    """Independent normal rows. The root makes the derivative at a variance of 0 infinite."""

    means: jax.Array = motes.param(default=(0.1, 0.1))
    variances: jax.Array = motes.param(motes.Positive(), default=(0.0, 1.0))

    def initial(self, step):
        return self.transition(None, step)

    def transition(self, x, step):
        return dist.Normal(self.means, jnp.sqrt(self.variances))

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


ROWS = np.random.default_rng(0).normal([1.0, -0.5], [1.0, 1.6], (200, 2))
HELD = ("variances[0]", "means[1]")
# Each column is a normal sample, whose variance is 1 more than the state's.
BEST_MEAN, BEST_VARIANCE = ROWS[:, 0].mean(), np.mean((ROWS[:, 1] - 0.1) ** 2) - 1
ERRORS = np.array([1, (BEST_VARIANCE + 1) * 2**0.5]) / 200**0.5


def assert_best(fit, within):
    found = np.array([fit.model.means[0], fit.model.variances[1]])
    assert (np.abs(found - [BEST_MEAN, BEST_VARIANCE]) < within * ERRORS).all()
    assert (fit.model.variances[0], fit.model.means[1]) == (0, np.float32(0.1))


def test_entries_are_held_even_on_an_edge(key):
    fit = motes.fit(Variances(), ROWS, KALMAN, fixed=HELD)
    assert fit.converged
    assert_best(fit, 0.05)
    assert fit.aic == pytest.approx(4 - 2 * float(fit.log_likelihood))
    errors = oracles.flat(fit.standard_errors)
    np.testing.assert_allclose(errors, [ERRORS[0], 0, 0, ERRORS[1]], rtol=0.02)
    assert [end[0] for end in fit.confidence_intervals()["variances"]] == [0, 0]
    assert type(fit.model) is Variances
    assert (motes.simulate(fit.model, 3, key=key).states[:, 0] == fit.model.means[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (KALMAN, dict(method=DirectSearch())),
        (KALMAN, dict(starts=3)),
        (KALMAN, dict(starts={"variances": [[0, 0.5], [0, 3]]})),
        (motes.ParticleFilter(1000), dict(gradient=motes.gradients.MOP(1.0))),
        (motes.ParticleFilter(1000), dict(method=IteratedFiltering())),
    ],
    ids=["direct", "scattered", "columns", "MOP", "IF2"],
)
def test_other_searches_hold_entries(algorithm, options, key):
    assert_best(motes.fit(Variances(), ROWS, algorithm, key=key, fixed=HELD, **options), 1)


def test_starts_must_share_what_is_held():
    with pytest.raises(ValueError, match="A fixed entry, or a 0 in a Simplex"):
        motes.fit(Variances(), ROWS, KALMAN, fixed=HELD, starts={"means": [[0, 0.2]]})
    with pytest.raises(ValueError, match=r"`moves\[0, 0\]` starts on the edge"):
        motes.fit(Chain(), Y, FINITE, starts=[Chain(moves=[[0, 1], [0.5, 0.5]])])


def test_a_free_value_on_an_edge_is_refused(key):
    for model, fixed in [(Autoregression(rho=1), ()), (Variances(), "variances[1]")]:
        for verb in (motes.fit, motes.observed_information):
            with pytest.raises(ValueError, match=r"edge of its constraint.*`fixed=`"):
                verb(model, Y, KALMAN, fixed=fixed)
    with pytest.raises(ValueError, match=r"(?s)`q` must be .* edge of its constraint"):
        motes.fit(Everything(q=np.ones((3, 3))), Y, KALMAN)
    with pytest.raises(ValueError, match=r"`tau` must be positive.*giving it no prior"):
        motes.posterior(Autoregression(tau=0), {"tau": dist.Gamma(2, 1)}, Y, KALMAN, key=key)


def test_an_edge_that_breaks_the_model_is_named(key):
    for verb in (motes.simulate, motes.filter):
        with pytest.raises(motes.ModelError, match="`rho` lies on the edge"):
            verb(Autoregression(rho=1), series(), key=key)
    with pytest.warns(motes.CollapseWarning, match="`sigma` lies on the edge"):
        motes.filter(Autoregression(sigma=0), series(), key=key)


@pytest.mark.slow
def test_a_fit_with_a_whole_parameter_on_an_edge_serves_other_verbs():
    fit = motes.fit(Autoregression(sigma=0), Y, KALMAN, fixed="sigma")
    best = optimize.minimize(
        lambda at: -oracles.autoregression(Y, *at, 0.0).llf, [0.5, 1], method="Nelder-Mead"
    )
    assert fit.converged
    assert motes.log_likelihood(fit.model, Y, KALMAN) == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(motes.smooth(fit.model, Y, KALMAN).mean, Y, atol=1e-4)
    low, high = motes.profile(fit, Y, KALMAN, parameter="rho").confidence_interval()
    assert (high - low) / 3.92 == pytest.approx(float(fit.standard_errors["rho"]), rel=0.05)


@pytest.mark.slow
def test_a_singular_covariance_held_whole():
    singular = np.array([[1, 2], [2, 4]]) / 16
    model = motes.models.LinearGaussian(0.0, singular, np.eye(2), 1.0, 0.0, singular)
    fixed = ("transition_covariance", "observation_matrix", "transition_matrix")
    fit = motes.fit(model, ROWS, KALMAN, fixed=fixed)
    assert fit.converged
    expected = ROWS.T @ ROWS / len(ROWS) - singular  # The rows are independent, with mean 0.
    np.testing.assert_allclose(fit.model.observation_covariance, expected, atol=0.01)
    assert (fit.model.transition_covariance == model.transition_covariance).all()


@pytest.mark.slow
def test_a_covariance_with_a_fixed_variance(float64):
    class Correlated(Variances):
        variances: jax.Array = motes.param(motes.PositiveDefinite(), default=np.eye(2))

        def transition(self, x, step):
            return dist.MultivariateNormal(self.means, self.variances)

    def loss(at):
        covariance = [[at[0] + 1, at[1]], [at[1], 2]]
        return -stats.multivariate_normal.logpdf(rows, [0.1, 0.1], covariance).sum()

    rows = ROWS @ [[1, 0.3], [0.3, 1]]
    fit = motes.fit(Correlated(), rows, KALMAN, fixed=("means", "variances[1, 1]"))
    best = optimize.minimize(loss, [1, 0], method="Nelder-Mead")
    np.testing.assert_allclose(fit.model.variances[0], best.x, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [KALMAN, motes.ParticleFilter(30)], ids=["exact", "Louis"])
def test_the_information_leaves_out_fixed_entries(algorithm, key):
    def information(fixed):
        model = Variances(variances=(0.5, 1.0))
        return motes.observed_information(model, ROWS[:20], algorithm, key=key, fixed=fixed)

    found = information(HELD)
    assert found.names == ("means[0]", "variances[1]")
    squares = np.sum((ROWS[:20, 1] - 0.1) ** 2)
    expected = np.diag([20 / 1.5, squares / 2**3 - 10 / 2**2])  # Of two normal samples.
    if algorithm is not KALMAN:
        expected = information(()).matrix[np.ix_([0, 3], [0, 3])]
    np.testing.assert_allclose(found.matrix, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_the_information_at_a_root_of_zero_is_refused():
    with pytest.raises(ValueError, match="a parameter of its own"):
        motes.observed_information(Variances(), ROWS, KALMAN, fixed=HELD)


def chain_rows():
    return np.repeat([-2.0, 0.0, 2.0], [25, 12, 20]) + np.random.default_rng(0).normal(0, 0.7, 57)


def best_chain(rows, moves_at, start):
    """The maximum by SciPy, over the two means that are free and the numbers in `moves_at`."""

    def loss(at):
        densities = stats.norm.pdf(rows[:, None], [at[0], 0, at[1]], 0.7)
        return -oracles.forward(np.ones(3) / 3, np.array(moves_at(*at[2:])), densities)

    bounds = [(-5, 5)] * 2 + [(1e-4, 0.6)] * len(start)
    best = optimize.minimize(loss, [-2, 2, *start], bounds=bounds)
    return -best.fun, moves_at(*best.x[2:])


def left_to_right(a, b):
    return [[1 - a, a, 0], [0, 1 - b, b], [0, 0, 1]]


def chain(moves=LEFT_TO_RIGHT):
    return HiddenMarkov(moves, [-1.0, 0.0, 1.0], [0.7] * 3)


@pytest.mark.slow_but("default")
@pytest.mark.parametrize("method", [None, EM()], ids=["default", "EM"])
def test_a_left_to_right_chain(method):
    fit = motes.fit(chain(), chain_rows(), FINITE, method=method, fixed=("scales", "means[1]"))
    value, moves = best_chain(chain_rows(), left_to_right, [0.1, 0.1])
    assert fit.converged
    assert fit.aic == pytest.approx(2 * 4 - 2 * value, abs=5e-3)
    np.testing.assert_allclose(fit.model.transition_probs, moves, rtol=0.03)
    assert fit.model.transition_probs[2, 2] == 1


@pytest.mark.slow
def test_the_closed_form_keeps_zeros():
    exact = motes.fit(chain(), chain_rows(), FINITE)
    fit = motes.fit(chain(), chain_rows(), FINITE, method=EM())
    np.testing.assert_allclose(oracles.flat(fit.model), oracles.flat(exact.model), rtol=0.02)


@pytest.mark.slow
def test_the_rest_of_a_row_shares_what_is_left():
    def moves_at(a, b):
        return [[0.75 - a, a, 0.25], *left_to_right(0, b)[1:]]

    fixed = ("scales", "means[1]", "transition_probs[0, -1]")
    fit = motes.fit(chain(moves_at(0.3, 0.3)), chain_rows(), FINITE, fixed=fixed)
    value, moves = best_chain(chain_rows(), moves_at, [0.1, 0.1])
    assert fit.log_likelihood == pytest.approx(value, abs=2e-3)
    np.testing.assert_allclose(fit.model.transition_probs, moves, rtol=0.03)


@pytest.mark.slow
def test_traced_zeros_stay_zeros():
    def fit(moves):
        return motes.fit(chain(moves), chain_rows(), FINITE, fixed=("scales", "means[1]"))

    patterns = [left_to_right, lambda a, b: [[1 - a, a, 0], [0, 0.5, 0.5], [0, b, 1 - b]]]
    starts = np.array([pattern(0.2, 0.2) for pattern in patterns])
    fits = jax.vmap(fit)(starts)
    assert ((fits.model.transition_probs == 0) == (starts == 0)).all()
    value, moves = best_chain(chain_rows(), left_to_right, [0.1, 0.1])
    assert fits.converged[0]
    member, alone = jax.tree.map(lambda leaf: leaf[0], fits), fit(starts[0])
    assert member.reason == alone.reason
    assert fits.covariance.shape[1:] == member.covariance.shape == (len(fits.names),) * 2
    shared = [member.names.index(name) for name in alone.names]
    np.testing.assert_allclose(
        member.covariance.diagonal()[np.array(shared)], alone.covariance.diagonal(), rtol=0.1
    )
    stays = [one.derive(lambda model: model.transition_probs[0, 0]) for one in (member, alone)]
    np.testing.assert_allclose(*stays, rtol=0.05)
    assert fits.log_likelihood[0] == pytest.approx(value, abs=2e-3)
    np.testing.assert_allclose(fits.model.transition_probs[0], moves, rtol=0.03)
    errors = fit(starts[0]).standard_errors["transition_probs"]
    np.testing.assert_allclose(fits.standard_errors["transition_probs"][0], errors, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "fixed"),
    [(OnlineEM(), ()), (OnlineEM(), "means[1]"), (RecursiveML(), "means[1]")],
    ids=["closed form", "numerical", "recursive"],
)
def test_online_estimators_keep_zeros_and_entries(method, fixed, key):
    def cycle(stay):
        return stay * np.eye(3) + (1 - stay) * np.roll(np.eye(3), 1, 1)

    rows = motes.simulate(HiddenMarkov(cycle(0.8), [-2, 0, 2], [0.7] * 3), 10_000, key=key)
    fit = motes.fit(chain(cycle(0.6)), rows.observations, FINITE, method=method, fixed=fixed)
    assert ((fit.model.transition_probs == 0) == (cycle(0.8) == 0)).all()
    # With the regimes seen, the standard error would be 0.007.
    np.testing.assert_allclose(fit.model.transition_probs, cycle(0.8), atol=0.04)
    if fixed:
        assert fit.model.means[1] == 0
        with pytest.raises(ValueError, match="`fixed`"):
            motes.fit(fit.model, Y, FINITE, method=method, fixed="means[0]", state=fit.state)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, IteratedFiltering()], ids=["default", "IF2"])
def test_each_series_of_a_panel_holds_its_own_entries(method, key):
    panel = motes.Panel([ROWS, ROWS[:, ::-1]], per_series=("means", "variances"))
    model = panel.expand(Variances(), variances=[[0, 1], [1, 0]])
    fixed = ("variances[0, 0]", "variances[1, 1]", "means[0, 1]", "means[1, 0]")
    # With 1,000 particles the fit says that it has not converged, and may be a standard error off.
    algorithm = KALMAN if method is None else motes.ParticleFilter(10_000)
    fit = motes.fit(model, panel, algorithm, key=key, method=method, fixed=fixed)
    assert fit.converged
    for place, order in enumerate([slice(None), slice(None, None, -1)]):
        own = Variances(fit.model.means[place, order], fit.model.variances[place, order])
        assert_best(eqx.tree_at(lambda result: result.model, fit, own), 1)
