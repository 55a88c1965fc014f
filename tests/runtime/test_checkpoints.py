"""Runs that are interrupted, killed or starved of disk, and carry on."""

import errno
import functools
import os
import re
import signal
import sys
import tempfile
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import estimators, mcmc, rare, samplers
from motes.runtime import batch_runs, watch
from motes.storage import archive
from tests import verbs
from tests.models import series
from tests.runtime import jobs, processes
from tests.samplers.conjugate import PRIOR, Noisy, Y

pytestmark = pytest.mark.filterwarnings("ignore::motes.MonteCarloWarning")  # These runs are short.

PF, KALMAN = motes.ParticleFilter(50), motes.KalmanFilter()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.motes"


@pytest.fixture
def rounds(monkeypatch):
    """Counts the rounds that are run, and presses Ctrl-C in the one numbered `last`."""

    class Rounds:
        count, last = 0, None

    def reached(*arguments, real=watch.Watch.reached):
        if Rounds.count == Rounds.last:
            Rounds.last = None
            signal.raise_signal(signal.SIGINT)
        Rounds.count += 1
        real(*arguments)

    monkeypatch.setattr(watch.Watch, "reached", reached)
    monkeypatch.setattr(batch_runs, "_WORK_PER_ROUND", 1)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield Rounds
    signal.signal(signal.SIGINT, handler)


def assert_same(found, expected):
    def bits(tree):
        leaves = jax.tree.leaves(tree)
        return [
            jax.random.key_data(x) if "key" in str(getattr(x, "dtype", "")) else x for x in leaves
        ]

    np.testing.assert_equal(*([np.asarray(x) for x in bits(tree)] for tree in (found, expected)))


def fitting(method=None, algorithm=PF, **more):
    problem = Noisy(), series(60), algorithm
    return functools.partial(motes.fit, *problem, method=method, fixed=("h", "rho"), **more)


def sampling(method, algorithm=PF):
    return functools.partial(motes.posterior, Noisy(), PRIOR, Y, algorithm, method=method)


def narrow(values):
    return -200 * (values["q"] - 1) ** 2


def waves(key, **options):
    return motes.batch(jax.random.normal, chunk_size=2, **options)(jax.random.split(key, 11))


tempering = functools.partial(motes.temper, {"q": PRIOR["q"]}, narrow, num_particles=200)
RUNS = {
    "fit": fitting(),
    "fit, em": fitting(estimators.EM(num_steps=40)),
    "fit, online": fitting(estimators.RecursiveML(burn_in=1)),
    "fit, direct search": fitting(estimators.DirectSearch(20), KALMAN),
    "pmmh": sampling(samplers.PMMH(20, 2, num_warmup=20), KALMAN),
    "gibbs": sampling(samplers.ParticleGibbs(20, 2, num_warmup=20)),
    "smc2, growing": sampling(samplers.SMC2(60, max_particles=8), motes.ParticleFilter(2)),
    "liu-west": sampling(samplers.LiuWest()),
    "temper": tempering,
    "mcmc": functools.partial(mcmc.sample, narrow, {"q": 1.0}, num_samples=20, num_warmup=20),
    "splitting": functools.partial(rare.splitting, verbs.NORMAL, jnp.abs, 3.0, num_particles=200),
    "batch": waves,
}


@pytest.mark.slow_but("fit")
@pytest.mark.parametrize("name", RUNS)
def test_ctrl_c_keeps_the_work_and_the_same_call_ends_as_if_unbroken(name, key, path, rounds):
    run = functools.partial(RUNS[name], key=key)
    expected = run()
    rounds.count = 0
    assert_same(run(checkpoint=path), expected)
    total = rounds.count
    for last in {1, total - 1}:
        path.unlink()
        rounds.count, rounds.last = 0, last
        with pytest.raises(KeyboardInterrupt, match="Its work is kept"):
            run(checkpoint=path)
        assert_same(run(checkpoint=path), expected)
        assert rounds.count == total
    assert_same(run(checkpoint=path), expected)
    assert rounds.count == total


@pytest.mark.slow
def test_ctrl_c_with_no_checkpoint_says_where_the_work_is(key, tmp_path, rounds, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    expected, total = tempering(key=key), rounds.count
    rounds.count, rounds.last = 0, 2
    with pytest.raises(KeyboardInterrupt, match=r"level .*checkpoint=") as caught:
        tempering(key=key)
    path = re.search("checkpoint='(.*)'", str(caught.value))[1]
    assert_same(tempering(key=key, checkpoint=path), expected)
    assert rounds.count == total


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chains", "fit"])
def test_sigkill_at_random_moments_and_during_a_write_changes_nothing(name, path, rounds):
    expected = jobs.run(name)
    fates = [{"lives": lives} for lives in np.random.default_rng(0).uniform(0, 0.05, 2)]
    contents = set()
    for fate in [*fates, {"lives": None, "tears": True}]:
        with processes.started("victim", name=name, checkpoint=str(path), **fate) as victim:
            printed = victim.communicate(timeout=900)[0]
        assert victim.returncode == -signal.SIGKILL, printed[-4000:]
        contents.add(path.read_bytes())
    assert len(contents) == 3
    # Beside the checkpoint are the last run's torn draft and its lock file, and no earlier ones.
    left = sorted(file.suffix for file in path.parent.iterdir() if file != path)
    assert left == [".lock", ".tmp"]
    rounds.count = 0
    assert_same(jobs.run(name, checkpoint=path), expected)
    assert rounds.count > 0
    assert list(path.parent.iterdir()) == [path]


def test_a_full_disk_leaves_the_last_checkpoint_whole(key, path, rounds, monkeypatch):
    expected, total = tempering(key=key), rounds.count

    def filling(*arguments, real=np.lib.format.write_array, **options):
        real(*arguments, **options)
        if rounds.count > 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(watch, "_WORK_PER_WRITE", 0)
        patch.setattr(np.lib.format, "write_array", filling)
        with pytest.raises(OSError, match="Free some space"):  # It has nothing to lose yet.
            tempering(key=key, checkpoint=path)
        rounds.count = 0
        with pytest.warns(RuntimeWarning, match="No space.*The run goes on"):
            assert_same(tempering(key=key, checkpoint=path), expected)
    assert list(path.parent.iterdir()) == [path]
    rounds.count = 2
    assert_same(tempering(key=key, checkpoint=path), expected)
    assert rounds.count == total


def exactly(path, model=None, data=None, algorithm=KALMAN, fixed=("h", "rho"), steps=20):
    data, method = series(60) if data is None else data, estimators.DirectSearch(steps)
    return motes.fit(model or Noisy(), data, algorithm, method=method, fixed=fixed, checkpoint=path)


def flipped(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def newer(path):
    header, arrays = archive.read(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(archive, "FORMAT", archive.FORMAT + 1)
        archive.write(path, header, arrays)


def saved(path):
    path.unlink()
    motes.save(path, 1)


REFUSED = {
    "`data.*` was an array": (None, {"data": series(60, seed=1)}),
    "`model.q` was": (None, {"model": Noisy(q=0.123)}),
    "`algorithm` was KalmanFilter": (None, {"algorithm": motes.ExtendedKalmanFilter()}),
    "`fixed.*` was": (None, {"fixed": "rho"}),
    "`method.num_steps` was 20, and is now 21": (None, {"steps": 21}),
    "damaged": (flipped, {}),
    "cut short": (lambda path: os.truncate(path, 500), {}),
    "not a motes file": (lambda path: path.write_text("day,cases\n1,4\n"), {}),
    "Upgrade": (newer, {}),
    "is no checkpoint": (saved, {}),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_file_that_does_not_serve_is_refused_and_left_alone(cause, path):
    spoil, changes = REFUSED[cause]
    exactly(path)
    if spoil:
        spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        exactly(path, **changes)
    assert path.read_bytes() == before


def test_another_key_precision_verb_or_closed_over_value_is_refused(key, path):
    def scaled(factor, x=(1.0, 2.0)):
        return motes.batch(lambda x: factor * x, checkpoint=path)(np.array(x))

    scaled(2.0)
    np.testing.assert_array_equal(scaled(2.0), [2, 4])
    with pytest.raises(ValueError, match="closes over"):
        scaled(3.0)
    with jax.enable_x64(True), pytest.raises(ValueError, match="`precision` was float32"):
        scaled(2.0)
    with pytest.raises(ValueError, match="`verb` was batch"):
        tempering(key=key, checkpoint=path)
    path.unlink()
    tempering(key=key, checkpoint=path)
    with pytest.raises(ValueError, match="`key` was"):
        tempering(key=jax.random.key(1), checkpoint=path)


def test_a_checkpoint_needs_a_bare_call_and_a_file(key, path):
    with pytest.raises(TypeError, match="outermost call"):
        jax.jit(lambda key: tempering(key=key, checkpoint=path))(key)
    with pytest.raises(ValueError, match="is the folder"):
        tempering(key=key, checkpoint=path.parent)
    with pytest.raises(TypeError, match="must be a path"):
        tempering(key=key, checkpoint=True)
    assert not path.exists()


ESTIMATES = {
    "fit, direct search": r"log-likelihood -\d",
    "pmmh": r"100%.*20 of 20, [hq] \d",
    "liu-west": r"100%.*row 40 of 40, log-evidence -\d",
    "temper": r"level 1, log.evidence -?\d",
    "batch": r"100%.*11 of 11",
}


@pytest.mark.slow_but("fit, direct search")
@pytest.mark.parametrize("name", ESTIMATES)
def test_a_bar_gives_the_estimate_and_changes_no_result(name, key, capsys):
    expected = RUNS[name](key=key)
    assert capsys.readouterr() == ("", "")
    assert_same(RUNS[name](key=key, progress=True), expected)
    printed = capsys.readouterr()
    assert not printed.out
    assert re.search(ESTIMATES[name], printed.err)


@pytest.mark.parametrize("audience", ["terminal", "notebook"])
def test_a_bar_shows_by_default_where_someone_is_looking(audience, key, capsys, monkeypatch):
    if audience == "terminal":
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    else:
        shell = types.SimpleNamespace(kernel=None)
        monkeypatch.setitem(
            sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell)
        )
    waves(key, progress=False)
    assert not capsys.readouterr().err
    waves(key)
    assert "11 of 11" in capsys.readouterr().err
