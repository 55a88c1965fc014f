"""A bare call answers for the model as it is now, and keeps a bounded number of programs."""

import functools
import gc
import threading
import time
import types
import weakref
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from motes.runtime import compiling, programs, threads

KALMAN = motes.KalmanFilter()


class Settings:
    level = 1.0

    def __init__(self):
        self.rate = 1.0

    @property
    def doubled(self):
        return 2 * self.rate


class Shifted(motes.Model):
    shift: Callable

    def initial(self, step):
        return dist.Dirac(0.0)

    def transition(self, x, step):
        return dist.Dirac(x)

    def observation(self, x, step):
        return dist.Normal(x + self.shift(), 1.0)


SETUP = """
import numpy as np
NUMBER, TABLE, OPTIONS, NESTED = 1.0, np.ones(3), {"shift": 1.0}, [{"a": (1.0,)}]
settings, space, module = Settings(), types.SimpleNamespace(shift=1.0), types.ModuleType("mine")
module.SHIFT = 1.0
def helper(scale=1.0):
    return scale * NUMBER
def counter():
    value = 1.0
    def get():
        return value
    def put(new):
        nonlocal value
        value = new
    return get, put
get, put = counter()
held = functools.partial(lambda options: options["shift"], OPTIONS)
"""
CHANGES = {
    "global": ("NUMBER", "NUMBER = 3.0"),
    "helper": ("helper()", "helper = lambda: 3.0"),
    "helper's global": ("helper()", "NUMBER = 3.0"),
    "helper's default": ("helper()", "helper.__defaults__ = (3.0,)"),
    "array in place": ("TABLE[1]", "TABLE[1] = 3"),
    "dict": ("OPTIONS['shift']", "OPTIONS['shift'] = 3.0"),
    "nested": ("NESTED[0]['a'][0]", "NESTED[0]['a'] = (3.0,)"),
    "object": ("settings.doubled / 2", "settings.rate = 3.0"),
    "class": ("settings.level", "type(settings).level = 3.0"),
    "namespace": ("space.shift", "space.shift = 3.0"),
    "module": ("module.SHIFT", "module.SHIFT = 3.0"),
    "closure": ("get()", "put(3.0)"),
    "partial": ("held()", "OPTIONS['shift'] = 3.0"),
}


def script(expression):
    names = {"__name__": "__main__", "types": types, "functools": functools}
    names["Settings"] = type("Settings", (Settings,), {})
    exec(f"{SETUP}\nshift = lambda: {expression}", names)
    return names


@pytest.mark.parametrize("name", CHANGES)
def test_whatever_the_code_reads_is_read_again_once_it_changes(name):
    expression, change = CHANGES[name]
    names, run = script(expression), compiling.filter_jit(lambda fn: jnp.float32(fn()))
    assert run(names["shift"]) == 1
    exec(change, names)
    assert run(names["shift"]) == 3


@pytest.mark.slow_but("filter")
@pytest.mark.parametrize("verb", ["filter", "log_likelihood", "smooth", "batch", "simulate", "jit"])
def test_a_verb_answers_for_the_new_model(verb, key):
    names = script("settings.doubled / 2")
    model, y = Shifted(names["shift"]), np.zeros(1)
    batched = motes.batch(lambda y: motes.log_likelihood(model, y, KALMAN))
    call = {
        "filter": lambda: motes.filter(model, y, KALMAN).log_likelihood,
        "log_likelihood": lambda: motes.log_likelihood(model, y, key=key),
        "smooth": lambda: motes.smooth(model, y, KALMAN).log_likelihood,
        "batch": lambda: batched(y[None])[0],
        "simulate": lambda: stats.norm.logpdf(
            motes.simulate(model, 10**6, key=key).observations.mean()
        ),
        "jit": lambda: jax.jit(lambda y: motes.log_likelihood(model, y, KALMAN))(y),
    }[verb]
    for rate in (1.0, 3.0):
        names["settings"].rate = rate
        assert call() == pytest.approx(stats.norm.logpdf(rate), abs=0.02)


def test_a_method_or_a_settings_field_that_changes(monkeypatch):
    class Own(Shifted):
        settings: Settings

        def observation(self, x, step):
            return dist.Normal(x + self.settings.rate, 1.0)

    model = Own(None, Settings())
    assert motes.log_likelihood(model, [0.0], KALMAN) == pytest.approx(stats.norm.logpdf(1))
    model.settings.rate = 2.0
    assert motes.log_likelihood(model, [0.0], KALMAN) == pytest.approx(stats.norm.logpdf(2))
    monkeypatch.setattr(Own, "initial", lambda self, step: dist.Dirac(1.0))
    assert motes.log_likelihood(model, [0.0], KALMAN) == pytest.approx(stats.norm.logpdf(3))


def test_code_that_counts_its_own_calls_and_an_equal_lambda_are_traced_once():
    calls, counts = [], set()
    for _ in range(5):
        motes.log_likelihood(Shifted(lambda: calls.append(1) or 1.0), [0.0], KALMAN)
        counts.add(len(calls))
    assert len(counts) == 1


def test_old_programs_and_their_functions_are_let_go(monkeypatch):
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 3)
    run, references = compiling.filter_jit(lambda fn, x: fn() + x), []
    for value in range(8):
        fn = functools.partial(float, value)
        references.append(weakref.ref(fn))
        assert run(fn, jnp.zeros(())) == value
    gc.collect()
    assert [one() is not None for one in references] == [False] * 5 + [True] * 3


def test_batched_factorisations_run_on_one_thread():
    # Two at once can deadlock jaxlib 0.10, as in a fit by the local ensemble filter.
    def scanned(matrices):
        return jax.lax.scan(lambda _, x: (None, jnp.linalg.eigh(x)), None, matrices)

    one, many = (jax.make_jaxpr(scanned)(jnp.ones(shape)).jaxpr for shape in [(2, 3, 3), (2,) * 4])
    assert [programs.factorises(p, batches=True) for p in (one, many)] == [False, True]
    assert programs.factorises(one, batches=False)

    def piece(rows):
        time.sleep(0.02)
        return threading.get_ident()

    assert set(threads.in_pieces(piece, 8, 1, lambda: True)) == {threading.get_ident()}
