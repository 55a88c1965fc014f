"""Whole programs against XLA: the usual functions of a model, and random ones."""

import random
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special, stats

from motes.native import machine, settings
from tests.native.oracle import LANES, assert_agree, natively

TABLE = np.linspace(0, 3, 200, dtype=np.float32) ** 2


def definite(x):
    return jnp.outer(x, x) + jnp.eye(3)


def count_up(x, i):
    return lax.while_loop(lambda s: s[0] < i, lambda s: (s[0] + 1, jnp.sin(s[1]) + 1), (0, x))


# What one particle may do, with a key, three reals and an integer from -3 to 9.
OF_ONE = {
    "tables": lambda key, x, i: (
        jnp.asarray(TABLE)[i * 30],
        jnp.asarray(TABLE[:6]).at[i].get(mode="fill"),
        x[i],
        definite(x)[i, i - 1],
        lax.dynamic_slice(jnp.asarray(TABLE), (i * 25,), (2,)),
        jnp.interp(x[0], np.linspace(-1, 1, 200), TABLE),
        jnp.searchsorted(np.linspace(-1, 1, 9), x),
    ),
    "updates": lambda key, x, i: (
        x.at[i].set(7.0),
        x.at[i].add(x[0]),
        x.at[jnp.array([i, 1, i])].max(x[::-1]),
        x.at[i].mul(3.0, mode="clip"),
        definite(x).at[i].subtract(x),
        lax.dynamic_update_slice(x, x[:2] + 1, (i,)),
    ),
    "shapes": lambda key, x, i: (
        jnp.roll(x, i),
        jnp.pad(x, (1, 2), constant_values=4),
        lax.pad(x, 0.0, [(-1, 1, 1)]),
        jnp.tile(x, 2).reshape(2, 3).T,
        jnp.stack(jnp.split(jnp.append(x, i), 2), 1),
        jnp.diag(x),
        x[:0].sum(),
    ),
    "orders": lambda key, x, i: (
        jnp.sort(x),
        jnp.argsort(jnp.where(x > 1, jnp.nan, jnp.round(x))),
        jnp.argmax(jnp.where(x > 1, jnp.nan, jnp.round(x))),
        jnp.argmin(x),
        jnp.cumsum(x),
        lax.cummax(x, reverse=True),
        jnp.median(x),
    ),
    "largest": lambda key, x, i: (
        lax.top_k(jnp.where(x > 1, jnp.nan, jnp.round(x) + 0.5), 2),
        lax.top_k(i * x.astype(int), 3),
        jax.random.choice(key, 3, (2,), replace=False, p=jax.nn.softmax(x)),
        lax.cumlogsumexp(jnp.where(x < -1, -jnp.inf, x), reverse=True),
    ),
    "convolutions": lambda key, x, i: (
        jnp.convolve(x, TABLE[50:55]),
        jnp.convolve(x, x[:2], "valid"),
        jax.scipy.signal.correlate2d(definite(x), TABLE[70:74].reshape(2, 2), "same"),
        lax.conv_general_dilated(
            jnp.outer(x, TABLE[90:94])[None],
            TABLE[60:76].reshape(2, 2, 4).astype(x.dtype),
            (2,),
            [(-1, 3)],
            lhs_dilation=(3,),
            rhs_dilation=(2,),
            dimension_numbers=("NWC", "WIO", "NWC"),
            feature_group_count=2,
        ),
    ),
    "matrices": lambda key, x, i: (
        definite(x) @ x,
        jnp.einsum("ij,kj,i->k", definite(x), definite(-x[::-1]), x),
        jnp.linalg.cholesky(definite(x) - i),
        jnp.linalg.solve(definite(x)[::-1], x),
        jnp.linalg.inv(definite(x)),
        jnp.linalg.slogdet(jnp.outer(x, x[::-1]) + 3 * jnp.eye(3)),
        linalg.solve_triangular(definite(x), x, trans=1),
        lax.linalg.triangular_solve(definite(x), x[None], lower=True, unit_diagonal=True),
        stats.multivariate_normal.logpdf(x, -x, definite(x)),
    ),
    "densities": lambda key, x, i: (
        jax.nn.softmax(x),
        jax.nn.softplus(x),
        jax.nn.gelu(x),
        special.logsumexp(x),
        special.ndtri(jax.nn.sigmoid(x)),
        stats.norm.logcdf(5 * x),
        stats.t.logpdf(x, 4.5),
        stats.poisson.logpmf(i, jnp.exp(x)),
        special.betaln(abs(x) + 1, 2.0),
    ),
    "draws": lambda key, x, i: (
        jax.random.normal(key, (2,)),
        jax.random.categorical(key, x),
        jax.random.bernoulli(key, 0.3),
        jax.random.choice(key, 3, p=jax.nn.softmax(x)),
        jax.random.exponential(key),
        jax.random.truncated_normal(key, -1.0, 2.0),
        jax.random.multivariate_normal(key, x, definite(x)),
    ),
    "rejection": lambda key, x, i: (
        jax.random.gamma(key, jnp.exp(x[0])),
        jax.random.poisson(key, jnp.exp(2 * x[0])),
        jax.random.binomial(key, 40.0, jax.nn.sigmoid(2 * x[0])),
        jax.random.t(key, 5.0),
    ),
    "control": lambda key, x, i: (
        lax.cond(i > 2, jnp.tanh, jnp.cos, x),
        lax.switch(i, [jnp.sum, jnp.prod, jnp.max], x),
        count_up(x, i),
        lax.fori_loop(0, i, lambda k, y: count_up(y, k)[1], x),
        lax.fori_loop(0, i, lambda k, y: lax.scan(lambda c, a: (c + a, c), 0.5, y)[1] / 3, x),
        lax.scan(lambda c, a: (c * a, c), 1.0, x, reverse=True),
    ),
    "gradients": lambda key, x, i: jax.grad(
        lambda x: jax.checkpoint(jnp.tanh)(definite(x) @ x)[i] + special.gammaln(abs(x)).sum()
    )(x),
}


def cloud(lanes):
    chance = np.random.default_rng(lanes)
    keys = jax.random.split(jax.random.key(0), lanes)
    return (
        keys,
        jnp.array(chance.normal(size=(lanes, 3))),
        jnp.array(chance.integers(-3, 10, lanes)),
    )


@pytest.mark.parametrize("name", OF_ONE)
def test_what_one_particle_may_do(name):
    assert_agree(jax.vmap(OF_ONE[name]), *cloud(LANES), ulps=256, scale=1)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", OF_ONE)
def test_the_same_in_float64(name):
    assert_agree(jax.vmap(OF_ONE[name]), *cloud(LANES), ulps=256, scale=1)


def across(key, x, i):
    """Operations between particles, with indices far out of range."""
    size, wild = len(x), i * 10**8 + i
    near = jnp.where(i > 5, wild, i * 3)
    return (
        x.sum(0),
        x.max(),
        (i > 8).any(),
        jnp.argmax(x, 0),
        jnp.argmin(jnp.where(i == 2, jnp.nan, x[:, 0])),
        jnp.cumsum(i),
        lax.cummin(x, reverse=True),
        x.T @ x,
        jnp.argsort(jnp.where(i[:, None] == 2, jnp.nan, jnp.round(x)), 0),
        lax.sort((i > 3, i.astype(jnp.int8), wild, x[:, 0]), num_keys=2),
        x[near],
        x.at[near].get(mode="fill", fill_value=-1),
        x.at[wild].get(mode="clip"),
        (i > 0)[near],
        key[near],
        x.at[near].add(x[::-1]),
        x[:, 0].at[near].max(x[:, 1], mode="clip"),
        jnp.zeros(4).at[near].add(x[:, 0]),
        x.at[0].set(5.0).at[wild[0]].set(6.0),
        x.at[jnp.arange(size)[::-1]].set(x),
        jnp.roll(x, i[0], 0),
        jnp.concatenate([x, -x])[size // 2 :][:size],
        jnp.pad(x, ((2, 1), (0, 0)))[1:-2],
        lax.dynamic_slice_in_dim(x, wild[0], (size + 1) // 2),
        x.ravel()[::-1].reshape(3, size),
    )


@pytest.mark.parametrize("lanes", [1, 2, 3, 16, 37, 130, 1025])
def test_operations_between_particles(lanes):
    assert_agree(across, *cloud(lanes), lanes=lanes, ulps=16, scale=lanes)


def test_an_index_that_breaks_its_promise_stays_within_the_array():
    def fn(x, i):
        promise = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return x.at[i].get(**promise), x.at[i].add(1.0, **promise), x[::2].at[i].get(**promise)

    x = jnp.arange(100.0)
    indices = np.resize([-(2**31), -1, 2**31 - 1, 100, 101, 2**30], 100).astype(np.int32)
    read, written, strided = natively(fn, 100)(x, indices)
    assert np.isin(read, x).all()
    assert np.isin(strided, x[::2]).all()
    np.testing.assert_array_equal(written, x)


class Maker:
    """Builds a random program on whole numbers, so that both back ends must agree exactly."""

    def __init__(self, seed, lanes):
        self.chance, self.lanes = random.Random(seed), lanes

    def block(self, depth):
        """A function from a state to another: two arrays of particles, a third, and a scalar."""
        steps = [self.step(depth) for _ in range(self.chance.randint(1, 5))]

        def fn(state):
            for step in steps:
                state = step(*state)
            return state

        return fn

    def step(self, depth):
        n, k = self.lanes, self.chance.randint(2, 9)
        flat = [
            lambda a, b, m, s: (b, a, m, s),
            lambda a, b, m, s: (a * k + b, b, m, s + k),
            lambda a, b, m, s: (a, a, m, s),
            lambda a, b, m, s: (a, jnp.full(n, s), m, s),
            lambda a, b, m, s: (
                jnp.where(a % k < 1, (b // k) * (a % 11) // (s | 1), a ^ s),
                b,
                m,
                s,
            ),
            lambda a, b, m, s: (m[:, 0] - a, b, m[:, ::-1] + b[:, None], s),
            lambda a, b, m, s: (a, jnp.take_along_axis(m, a[:, None] % 2, 1)[:, 0], m, s),
            lambda a, b, m, s: (a, b, m.at[:, s % 2].set(a), s),
            lambda a, b, m, s: (a - b.max(), b, m, s + a.sum()),
            lambda a, b, m, s: (a[b % n], b, m[a % (n + 2)], s),
            lambda a, b, m, s: (jnp.cumsum(a), b.at[a % (n + k)].add(b), m, s),
            lambda a, b, m, s: (jnp.roll(a, s), b[::-1], m.reshape(2, n).T, s ^ b[s % n]),
        ]
        if not depth or self.chance.random() < 0.55:
            return self.chance.choice(flat[: self.chance.choice([8, 12, 12])])
        first, second = self.block(depth - 1), self.block(depth - 1)

        def branch(*state):
            return lax.cond(state[3] % k < 2, first, second, state)

        def branch_of_particles(a, b, m, s):
            return *lax.cond(s % 2 == 0, lambda: first((a, b, m, s))[:3], lambda: (b, b, m)), s

        def rows(*state):
            def visit(carry, row):
                new = first((carry[0] + row, *carry[1:]))
                return new, (carry[1], new[2], new[3])

            items = jnp.stack([state[0], state[1], state[0]][: k % 3 + 1])
            (a, b, m, s), kept = lax.scan(visit, state, items, reverse=k > 5)
            return a + kept[0][0], b, m ^ kept[1][-1], s + kept[2].sum()

        def turns(*state):
            return lax.fori_loop(0, state[3] % 3, lambda i, x: second((x[0] + i, *x[1:])), state)

        def own_turns(a, b, m, s):
            def one(own, row):
                def turn(i, x):
                    return x[1] + a[i % n], lax.cond(
                        s % 2 == 0, lambda: x[0] * k, lambda: row[i % 2]
                    )

                return lax.fori_loop(0, own % 4, turn, (own, row[0]))

            return *jax.vmap(one)(b, m), m, s

        return self.chance.choice([branch, branch_of_particles, rows, turns, own_turns])


def check_random_program(seed):
    lanes = random.Random(seed).choice([1, 2, 3, 5, 16, 37, 64, 100, 600])
    maker, chance = Maker(seed, lanes), np.random.default_rng(seed)
    blocks = [maker.block(2) for _ in range(2)]
    shapes = (lanes, lanes, (lanes, 2), ())
    state = [jnp.asarray(chance.integers(-99, 99, shape, np.int32)) for shape in shapes]
    # The compiler of JAX 0.10.0 aborts on this program, so XLA runs it one operation at a time.
    by_xla = jax.disable_jit() if seed == 176 else jax.jit
    assert_agree(lambda *state: blocks[1](blocks[0](state)), *state, lanes=lanes, by_xla=by_xla)


@pytest.mark.slow_but(*map(str, range(10)))
@pytest.mark.parametrize("seed", range(200))
def test_a_random_program(seed):
    check_random_program(seed)


@pytest.mark.parametrize("level", machine.LEVELS)
def test_code_for_a_plainer_processor(level):
    if machine.LEVELS[level].register > machine.host().register:
        pytest.skip("this processor cannot run such code")
    with settings.forced(level=level):
        assert_agree(across, *cloud(LANES), ulps=16, scale=LANES)
        assert_agree(jax.vmap(OF_ONE["densities"]), *cloud(LANES), ulps=256, scale=1)
        assert_agree(
            jax.vmap(partial(OF_ONE["control"], None)), *cloud(LANES)[1:], ulps=256, scale=1
        )
