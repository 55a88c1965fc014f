import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from motes import resamplers
from motes.numerics import platform
from tests import outside
from tests.oracles import assert_mean, replicate


def by_choice(key, log_weights, num_samples):
    return jax.random.choice(key, len(log_weights), (num_samples,), p=jnp.exp(log_weights))


SCHEMES = [
    resamplers.Custom(by_choice) if name == "Custom" else getattr(resamplers, name)()
    for name in resamplers.__all__
]
every_scheme = pytest.mark.parametrize(
    "scheme", [*SCHEMES, outside.Strata()], ids=[*resamplers.__all__, "outside"]
)


def offspring(scheme, weights, num_samples, runs=20_000):
    log_weights = jnp.log(jnp.array(weights)) - 700
    chosen = np.asarray(replicate(lambda key: scheme(key, log_weights, num_samples), runs))
    assert chosen.shape == (runs, num_samples)
    return (chosen[..., None] == np.arange(len(weights))).sum(1)


@pytest.mark.slow_but("weights0-3-SSP", "weights0-3-Multinomial")
@every_scheme
@pytest.mark.parametrize(
    ("weights", "num_samples"),
    [([0.5, 0.3, 0.2], 3), ([0, 0.11, 0, 0.47, 0.02, 0.4, 0], 2), ([0.26, 0.01, 0.4, 0.33], 11)],
)
def test_mean_offspring_is_proportional_to_the_weights(scheme, weights, num_samples):
    counts = offspring(scheme, weights, num_samples)
    expected = num_samples * np.array(weights)
    assert_mean(counts, expected, error_below=0.015)
    assert (counts.sum(1) == num_samples).all()
    if isinstance(scheme, resamplers.Systematic | resamplers.SSP):
        assert (np.abs(counts - expected) < 1).all()
    if isinstance(scheme, resamplers.Residual):
        assert (counts >= np.floor(expected)).all()


@pytest.mark.parametrize(
    ("scheme", "chance"),
    [
        (resamplers.Systematic(), 1 / 2),
        (resamplers.Stratified(), 1 / 4),
        (resamplers.SSP(), 1 / 4),
        (resamplers.Multinomial(), 1 / 8),
        (resamplers.Residual(), 1 / 8),
    ],
    ids=repr,
)
def test_each_scheme_has_its_own_joint_law(scheme, chance):
    counts = offspring(scheme, [0.25] * 4, 2)
    assert_mean(counts[:, 0] * counts[:, 2], chance, error_below=0.005)


def test_ssp_has_the_pairs_of_the_sequential_process():
    def duel(random, shares):
        shares, holder = list(shares), 0
        for newcomer in range(1, len(shares)):
            a, b = shares[holder], shares[newcomer]
            up, down = min(1 - a, b), min(a, 1 - b)
            move = up if random.random() * (up + down) < down else -down
            shares[holder], shares[newcomer] = a + move, b - move
            if min(shares[holder], 1 - shares[holder]) < 1e-9:
                holder = newcomer
        return np.round(shares)

    shares, random = np.array([0.3, 0.5, 0.6, 0.7, 0.2, 0.7]), np.random.default_rng(0)
    theirs = np.array([duel(random, shares) for _ in range(20_000)])
    ours = offspring(resamplers.SSP(), shares / 3, 3)
    pairs = [counts[:, :, None] * counts[:, None] for counts in (ours, theirs)]
    assert_mean(pairs[0] - pairs[1], 0, error_below=0.006)


@every_scheme
@given(
    log_weights=st.lists(st.floats(-200, 200) | st.just(-np.inf), min_size=9, max_size=9).filter(
        lambda values: max(values) > -np.inf
    ),
    seed=st.integers(0, 1000),
)
def test_any_weights_give_possible_ancestors(scheme, log_weights, seed):
    chosen = np.asarray(scheme(jax.random.key(seed), np.float32(log_weights), 13))
    assert chosen.shape == (13,)
    assert chosen.min() >= 0
    assert np.isfinite(np.array(log_weights)[chosen]).all()


@pytest.mark.slow_but("SSP", "Stratified")
@every_scheme
def test_millions_of_weights_in_float32(scheme, key):
    log_weights = np.r_[np.zeros(4_000_000, "f4"), np.full(2_000_000, -np.inf, "f4")]
    chosen = np.asarray(scheme(key, log_weights, 6_000_000))
    assert chosen.max() < 4_000_000
    np.testing.assert_allclose(np.bincount(chosen // 400_000), 600_000, rtol=0.006)


@pytest.mark.slow
def test_both_forms_and_precisions_choose_alike(key):
    log_weights = np.log(np.random.default_rng(0).integers(1, 9, 50))
    on_cpu = [scheme(key, log_weights, 70) for scheme in SCHEMES]
    with jax.enable_x64(True):
        # SSP and the custom scheme draw their uniforms in the precision at hand.
        for scheme, expected in zip(SCHEMES[2:], on_cpu[2:], strict=True):
            np.testing.assert_array_equal(scheme(key, log_weights, 70), expected)
    with platform.forced("accelerator"):
        np.testing.assert_array_equal([scheme(key, log_weights, 70) for scheme in SCHEMES], on_cpu)


@pytest.mark.parametrize("log_weights", [[-np.inf, -np.inf], [0, np.nan], [0, np.inf]])
def test_weights_that_are_no_law(log_weights, key):
    scheme = resamplers.Systematic()
    with pytest.raises(ValueError, match="no law"):
        scheme(key, log_weights, 2)
    assert jax.jit(lambda w: scheme(key, w, 2))(jnp.array(log_weights)).tolist() == [-1, -1]


def test_bad_arguments(key):
    with pytest.raises(ValueError, match="log_weights"):
        resamplers.SSP()(key, np.zeros((2, 2)), 2)
    with pytest.raises(ValueError, match="num_samples"):
        resamplers.SSP()(key, np.zeros(2), 0)
