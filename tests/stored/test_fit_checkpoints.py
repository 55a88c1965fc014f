"""The release's checkpoints of fits and profiles, through the public interface.

Each is opened twice: by the call that wrote it, and by the same call from the mirror image of its
start. A fresh search from there ends at a negative `root`, so a positive one came from the file.
"""

import functools
import shutil
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats
from statsmodels.tools.numdiff import approx_hess

import motes
from motes.runtime.watch import Watch
from motes.storage import archive, encoding
from tests.stored import fits
from tests.stored.files import FOLDER, copied

CALLS = fits.OFFLINE | fits.ONLINE | fits.BATCHES
STAGES = {
    "kalman": ("climbing", "refining"),
    "particles": ("climbing", "refining"),
    "optax": ("climbing", "measuring"),
    "simulator": ("filtering", "measuring"),
    "iterated_filtering": ("filtering", "measuring"),
    "em": ("iterating", "measuring"),
    "direct_search": ("searching", "measuring"),
    "online_em": ("learning",),
    "recursive_ml": ("learning",),
}
CUTS = [f"{name}.cut_{stage}" for name, stages in STAGES.items() for stage in stages]
STARTS = {"starts": [f"starts.{n}.root" for n in range(3)], "batch_of_fits": ["arguments.0"]}

# How far below the maximum of the log-likelihood an estimate may be. For the Kalman filter it is
# the tolerance of the method, and for particles it is that of one standard error. An online
# estimate is not the maximum, and has to lie in the 99% confidence region about it.
ALLOWED = dict.fromkeys(fits.OFFLINE, 0.5) | {"kalman": 0.1, "optax": 0.1, "direct_search": 0.2}
ALLOWED |= dict.fromkeys(fits.ONLINE, stats.chi2.ppf(0.99, 2) / 2)

both_starts = pytest.mark.parametrize("sign", [1, -1], ids=["same", "mirrored"])


def exact(root, variance, length):
    """The log-likelihood of the first rows of the series, from their joint normal law."""
    covariance = linalg.toeplitz(0.5 ** np.arange(length)) + float(variance) * np.eye(length)
    factor = linalg.cholesky(covariance, lower=True)
    whitened = linalg.solve_triangular(factor, fits.SERIES[:length] - float(root) ** 2, lower=True)
    return stats.norm.logpdf(whitened).sum() - np.log(factor.diagonal()).sum()


@functools.cache
def maximum(length):
    return -optimize.minimize(lambda at: -exact(at[0], np.exp(at[1]), length), [2.0, 0.7]).fun


def shortfall(root, variance, length=40):
    return maximum(length) - exact(root, variance, length)


def stored(name):
    return motes.load(FOLDER / f"{name}.result.motes", like=fits.Mirrored)


@pytest.fixture
def resumed(tmp_path):
    def run(file, sign):
        name = file.partition(".")[0]
        ignoring = () if sign == 1 else STARTS.get(name, ())
        if sign == -1 and name != "batch_of_fits":
            ignoring = [*ignoring, "model.root"]
        more = {"estimate": stored("kalman")} if name == "profile" else {}
        return CALLS[name](sign, checkpoint=copied(file, tmp_path, ignoring), **more)

    return run


def assert_close(found, expected):
    """To the rounding of float32, in a few operations."""
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def assert_same_fit(found, expected):
    for name in ("root", "variance"):
        assert_close(getattr(found.model, name), getattr(expected.model, name))
        assert_close(found.standard_errors[name], expected.standard_errors[name])
    np.testing.assert_array_equal(found.converged, expected.converged)
    # Both values have the Monte Carlo error, which is 0 if exact and NaN for an online method.
    error = np.sqrt(2) * np.nan_to_num(np.max(expected.log_likelihood_error))
    assert error < 0.5
    np.testing.assert_allclose(
        found.log_likelihood, expected.log_likelihood, rtol=1e-5, atol=4 * error
    )


@pytest.mark.slow_but("kalman")
@pytest.mark.parametrize("name", STAGES)
def test_a_fresh_fit_from_the_mirrored_start_ends_at_the_other_maximum(name):
    assert CALLS[name](-1).model.root < 0


@pytest.mark.slow_but("kalman-same", "kalman-mirrored")
@both_starts
@pytest.mark.parametrize("name", [*STAGES, "starts", "batch_of_fits"])
def test_a_finished_fit_gives_its_stored_result(name, sign, resumed):
    found, expected = resumed(f"{name}.finished", sign), stored(name)
    assert_same_fit(found, expected)
    if name == "starts":
        assert_same_fit(found.starts, expected.starts)


@pytest.mark.slow_but(
    *(f"kalman.cut_{stage}-{start}" for stage in STAGES["kalman"] for start in ("same", "mirrored"))
)
@both_starts
@pytest.mark.parametrize("file", CUTS)
def test_a_cut_fit_carries_on_to_the_maximum(file, sign, resumed):
    name, fit = file.partition(".")[0], resumed(file, sign)
    length = len(fits.LONG if name in fits.ONLINE else fits.SHORT)
    assert fit.model.root > 0
    assert shortfall(fit.model.root, fit.model.variance, length) < ALLOWED[name]
    assert fit.converged or not stored(name).converged


@pytest.mark.slow
@both_starts
@pytest.mark.parametrize("name", ["starts", "batch_of_fits"])
def test_a_cut_batch_keeps_its_first_fit_and_makes_the_others(name, sign, resumed):
    found, expected = (
        resumed(f"{name}.cut_{'fitting' if name == 'starts' else 'batch'}", sign),
        stored(name),
    )
    if name == "starts":
        found, expected = found.starts, expected.starts
    np.testing.assert_array_equal(np.sign(found.model.root), [1, sign, sign])
    assert_close(found.model.variance[0], expected.model.variance[0])
    assert_close(found.standard_errors["root"][0], expected.standard_errors["root"][0])
    assert found.converged.all()
    assert max(map(shortfall, found.model.root, found.model.variance)) < ALLOWED["kalman"]


@pytest.mark.slow
@both_starts
def test_a_finished_profile_gives_its_stored_result(sign, resumed):
    found, expected = resumed("profile.finished", sign), stored("profile")
    assert_close(found.log_likelihood, expected.log_likelihood)
    assert_close(found.models.root, expected.models.root)
    np.testing.assert_array_equal(found.converged, expected.converged)


@pytest.mark.slow
@both_starts
def test_a_cut_profile_keeps_its_first_points_and_makes_the_others(sign, resumed):
    found = resumed("profile.cut_fitting", sign)
    assert_close(found.models.root[:2], stored("profile").models.root[:2])
    for variance, height in zip(found.values, found.log_likelihood, strict=True):
        best = optimize.minimize_scalar(lambda root, v=variance: -exact(root, v, 40), bounds=(1, 3))
        assert abs(height + best.fun) < ALLOWED["kalman"]


@pytest.mark.slow
@pytest.mark.parametrize("name", fits.ONLINE)
def test_the_state_of_a_saved_online_fit_carries_on(name):
    fit = CALLS[name](-1, data=fits.SERIES[len(fits.LONG) :], state=stored(name).state)
    assert fit.model.root > 0
    assert shortfall(fit.model.root, fit.model.variance, len(fits.SERIES)) < ALLOWED[name]


@pytest.mark.slow_but("kalman")
@pytest.mark.parametrize("name", fits.OFFLINE)
def test_a_finished_fit_gives_its_trace_and_a_covariance(name, resumed):
    found, expected = resumed(f"{name}.finished", 1), stored(name)
    jax.tree.map(assert_close, found.trace, expected.trace)
    assert found.reason == expected.reason
    assert_close(found.covariance.diagonal(), expected.covariance.diagonal())
    assert np.isfinite(found.covariance).all()


def test_the_covariance_of_a_finished_fit_is_the_inverse_information(resumed):
    found = resumed("kalman.finished", 1)
    point = np.array([found.model.root, found.model.variance], float)
    expected = np.linalg.inv(-approx_hess(point, lambda at: exact(*at, 40)))
    scales = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    # The release took differences over a fiftieth of a standard error, in float32.
    np.testing.assert_allclose(found.covariance / scales, expected / scales, atol=0.01)


@pytest.mark.slow_but("kalman.cut_refining")
@pytest.mark.parametrize(
    "file", ["kalman.cut_refining", "em.cut_iterating", "online_em.cut_learning"]
)
def test_a_cut_fit_can_be_cut_again(file, tmp_path):
    name, path = file.partition(".")[0], copied(file, tmp_path, ["model.root"])
    expected = CALLS[name](-1, checkpoint=shutil.copy(path, tmp_path / "unbroken.motes"))

    def reached(*arguments, real=Watch.reached):
        real(*arguments)
        raise KeyboardInterrupt

    with mock.patch.object(Watch, "reached", reached), pytest.raises(KeyboardInterrupt):
        CALLS[name](-1, checkpoint=path)
    assert motes.load(path).model.root > 0
    found = CALLS[name](-1, checkpoint=path)
    jax.tree.map(np.testing.assert_array_equal, found.trace, expected.trace)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in STAGES if STAGES[name][-1] != "refining"])
def test_a_cut_iteration_goes_on_from_its_last_step(name, resumed):
    file = f"{name}.cut_{STAGES[name][0]}"
    header, arrays = archive.read(FOLDER / f"{file}.motes")
    history = encoding.decode(header["stages"][0]["state"], arrays).history
    steps = int(history.length)
    assert steps > 0
    assert_close(resumed(file, 1).trace.log_likelihood[:steps], history.values[:steps])


def test_the_checkpoint_of_a_named_method_is_not_that_of_the_default(tmp_path):
    with pytest.raises(ValueError, match="`method` was DirectSearch"):
        CALLS["kalman"](1, checkpoint=copied("direct_search.finished", tmp_path))


@pytest.mark.slow
def test_a_cut_batch_of_traces_carries_on(tmp_path):
    """The file is that of whole fits, less all their leaves but the three of the trace."""
    header, arrays = archive.read(copied("batch_of_fits.cut_batch", tmp_path, ["fn"]))
    [piece] = header["stages"][0]["state"]["fields"]["pieces"]["items"]
    piece["items"] = piece["items"][6:9]
    archive.write(path := tmp_path / "traces.motes", header, arrays)
    traces = motes.batch(lambda root: fits.whole_fit(root).trace, chunk_size=1, checkpoint=path)
    found, expected = traces(jnp.array([1.0, 2.0, 3.0])), stored("batch_of_fits").trace
    jax.tree.map(lambda new, old: assert_close(new[0], old[0]), found, expected)
    assert np.nanmax(found.log_likelihood, 1).min() > maximum(40) - ALLOWED["kalman"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["starts", "batch_of_fits"])
def test_a_member_of_a_finished_batch_is_a_whole_result(name, resumed):
    found = resumed(f"{name}.finished", 1)
    member = jax.tree.map(lambda leaf: leaf[1], found.starts if name == "starts" else found)
    assert "earlier release" in repr(member)
    assert_close(member.covariance[0, 0], member.standard_errors["root"] ** 2)
    assert CALLS["kalman"](-1, state=member.state).model.root > 0


def test_a_saved_result_has_what_results_have_gained():
    result = stored("kalman")
    assert "converged" in repr(result)
    assert (result.names, result.unidentified) == (("root", "variance"), ())
    errors = [result.standard_errors[name] for name in result.names]
    assert_close(result.covariance, np.where(np.eye(2), np.square(errors), np.nan))
    later = CALLS["kalman"](-1, state=result.state)
    assert later.converged
    assert later.model.root > 0


@pytest.mark.slow
def test_a_saved_result_can_be_profiled():
    found = fits.profile(1, estimate=stored("kalman"))
    expected = stored("profile").log_likelihood
    np.testing.assert_allclose(found.log_likelihood, expected, atol=ALLOWED["kalman"])
