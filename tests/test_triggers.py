import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from motes import triggers
from motes.engine.weights import Weights

WEIGHTS = np.array([0.5, 0.25, 0.15, 0.1, 0.0])


@pytest.mark.parametrize(
    ("trigger", "measure", "fires_above"),
    [
        (triggers.ESS, 1 / np.sum(WEIGHTS**2) / 5, True),
        (triggers.CoefficientOfVariation, stats.variation(WEIGHTS), False),
        (triggers.Entropy, np.exp(stats.entropy(WEIGHTS)) / 5, True),
    ],
)
def test_each_fires_at_its_own_measure(trigger, measure, fires_above):
    weights = Weights.of(jnp.log(WEIGHTS) - 300)
    assert trigger(1.001 * measure).is_due(weights) == fires_above
    assert trigger(0.999 * measure).is_due(weights) != fires_above
