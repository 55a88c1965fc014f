"""A checkpoint is used by the one call that it belongs to, and by one run at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import motes
from motes import distributions as dist
from motes.runtime import fingerprints, watch
from tests.models import series, variant

X = np.ones(3, np.float32)
EDITS = {
    "constants change places": (lambda m, s: 2 * m + 5, lambda m, s: 5 * m + 2),
    "another power": (lambda m, s: m**2, lambda m, s: m**3),
    "arguments change places": (lambda m, s: m - s, lambda m, s: s - m),
    "another order": (lambda m, s: jnp.exp(jnp.sin(m)), lambda m, s: jnp.sin(jnp.exp(m))),
    "another entry": (lambda m, s: m[0], lambda m, s: m[1]),
    "another axis": (lambda m, s: jnp.outer(m, s).sum(0), lambda m, s: jnp.outer(m, s).sum(1)),
    "another direction": (lambda m, s: lax.cumsum(m), lambda m, s: lax.cumsum(m, reverse=True)),
    "tables change places": (lambda m, s: m * X + s * (2 * X), lambda m, s: m * (2 * X) + s * X),
    "branches change places": (
        lambda m, s: lax.cond(m[0] > 0, jnp.sin, jnp.cos, s),
        lambda m, s: lax.cond(m[0] > 0, jnp.cos, jnp.sin, s),
    ),
    "another count of turns": (
        lambda m, s: lax.scan(lambda x, _: (x * s, None), m, length=3)[0],
        lambda m, s: lax.scan(lambda x, _: (x * s, None), m, length=4)[0],
    ),
}


@pytest.mark.parametrize("name", EDITS)
def test_the_digest_sees_an_edit_and_nothing_else(name):
    def digest(fn):
        return fingerprints.of_program(jax.make_jaxpr(lambda *given: jax.jit(fn)(*given))(X, X))

    before, after = EDITS[name]
    assert digest(before) == digest(lambda m, s: before(m, s)) != digest(after)


@pytest.mark.slow
def test_the_checkpoint_of_a_fit_is_refused_after_an_edit(tmp_path):
    def fitted(mean):
        model = variant(observation=lambda self, x, step: dist.Normal(x + mean(self.tau), 1.0))
        options = {"checkpoint": tmp_path / "fit", "standard_errors": False}
        return motes.fit(model, series(), motes.KalmanFilter(), fixed="sigma", **options)

    assert fitted(lambda m: 2 * m + 5).model.tau == fitted(lambda m: 2 * m + 5).model.tau
    with pytest.raises(ValueError, match="the code of a function or of the model has changed"):
        fitted(lambda m: 5 * m + 2)


def test_a_second_run_on_one_checkpoint_is_refused_until_the_first_ends(tmp_path, monkeypatch):
    run, refusals = motes.batch(jnp.sin, checkpoint=tmp_path / "run"), []

    def reached(*arguments, real=watch.Watch.reached):
        real(*arguments)
        with pytest.raises(ValueError, match=r"Another run is using.*Wait for it") as refusal:
            run(X)
        refusals.append(refusal)

    with monkeypatch.context() as patch:
        patch.setattr(watch.Watch, "reached", reached)
        run(X)
    assert refusals
    np.testing.assert_allclose(run(X), np.sin(X))
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
