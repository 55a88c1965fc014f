"""A count that was drawn with invalid parameters, inside a user's own sampler."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import motes
from motes import distributions as dist
from tests.models import variant


def lost(key, p):
    return dist.Binomial(50, probs=p).sample(key)


class Own:
    def __init__(self, p):
        self.p = p

    def sample(self, key):
        return 50 - lost(key, self.p)


SAMPLERS = {
    "difference": lambda key, p: 50 - lost(key, p),
    "real": lambda key, p: jnp.exp(0.1 * lost(key, p)),
    "index": lambda key, p: jnp.arange(2.0)[dist.Categorical(jnp.array([p, 1 - p])).sample(key)],
    "joint": lambda key, p: -dist.Joint({"a": dist.Poisson(1 - p)}).sample(key)["a"],
    "jit": lambda key, p: jax.jit(lost)(key, p) ** 2,
    "vmap": lambda key, p: jax.vmap(lost, (None, 0))(key, jnp.array([0.5, p])).sum(),
    "scan": lambda key, p: lax.fori_loop(0, 3, lambda _, s: s - lost(key, p), 0),
    "while": lambda key, p: lax.while_loop(lambda s: s < 9, lambda s: s + 3 + lost(key, p), 0),
    "cond": lambda key, p: lax.cond(p > 0, lambda: -lost(key, p), lambda: 0),
    "checkpoint": lambda key, p: jax.checkpoint(lost)(key, p) + 1,
}


@pytest.mark.slow_but("difference", "scan")
@pytest.mark.parametrize("name", SAMPLERS)
def test_the_draw_is_invalid_whatever_is_done_with_the_count(name, key):
    def drawn(p):
        law = dist.Simulator(lambda key: SAMPLERS[name](key, p))
        return law.draw(key), law.sample(key)

    found, plain = jax.jit(jax.vmap(drawn))(jnp.array([0.3, 1.5]))
    assert found.valid.tolist() == [True, False]
    assert found.value[0] == plain[0]


def test_a_count_that_is_discarded_does_no_harm(key):
    def sample(key):
        counts = lost(key, jnp.array([0.3, 1.5]))
        return jnp.where(jnp.array([True, False]), counts, 0).sum() + counts[0]

    assert jax.jit(lambda: dist.Simulator(sample).draw(key).valid)()


@pytest.mark.slow_but("simulator")
@pytest.mark.parametrize(
    "law", [lambda p: dist.Simulator(Own(p).sample), Own], ids=["simulator", "own law"]
)
def test_a_filter_raises(law, key):
    model = variant(initial=lambda *_: dist.Dirac(50), transition=lambda self, x, step: law(1.5))
    with pytest.raises(motes.ModelError, match=r"`transition`.*step 1.*outside \[0, 1\]"):
        motes.filter(model, [50.0, 50.0], motes.ParticleFilter(4), key=key)
