import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import motes
from motes.core.constraints import Real

# Each with the entries that determine a value made from six free numbers.
CONSTRAINTS = [
    (Real(), lambda value: value),
    (motes.Positive(), lambda value: value),
    (motes.Interval(-1, 3), lambda value: value),
    (motes.Interval(2, np.inf), lambda value: value),
    (motes.Interval(-np.inf, 0), lambda value: value),
    (motes.Simplex(), lambda value: value[:-1]),
    (motes.PositiveDefinite(), lambda value: value[np.tril_indices(3)]),
]
every_constraint = pytest.mark.parametrize(("constraint", "determining"), CONSTRAINTS)


@pytest.mark.slow
@every_constraint
@given(free=st.lists(st.floats(-4, 4), min_size=6, max_size=6))
def test_the_maps_invert_each_other(constraint, determining, free):
    with jax.enable_x64(True):
        value = constraint.constrain(jnp.array(free))
        assert constraint.contains(np.asarray(value))
        np.testing.assert_allclose(constraint.unconstrain(value), free, atol=1e-8)


@every_constraint
def test_log_jacobian(constraint, determining, float64):
    free = jnp.array([0.3, -1.2, 0.0, 2.0, -0.4, 0.9])
    jacobian = jax.jit(jax.jacfwd(lambda z: determining(constraint.constrain(z))))(free)
    assert constraint.log_jacobian(free) == pytest.approx(np.linalg.slogdet(jacobian)[1])


@pytest.mark.parametrize(
    "constraint", [motes.Positive(), motes.Interval(-1, 1), motes.Interval(0, 1)]
)
def test_far_points_stay_inside_in_float32(constraint):
    value = np.asarray(constraint.constrain(jnp.array([-300.0, -30, 30, 300])))
    assert np.isfinite(value).all()
    assert constraint.contains(value)


@pytest.mark.parametrize("ends", [(1, 1), (2, 1), (-np.inf, np.inf), (np.nan, 1)])
def test_bad_intervals(ends):
    with pytest.raises(ValueError, match="`low` below `high`"):
        motes.Interval(*ends)
