"""The words in which a fit says why it stopped."""

import math

import pytest

from motes.estimators import reasons
from motes.estimators.base import Termination
from motes.estimators.standard_errors.plateaus import Cause


@pytest.mark.parametrize(("error", "is_noisy"), [(0.0, False), (math.nan, False), (1.7, True)])
def test_a_level_likelihood_from_a_noisy_filter_is_not_put_down_to_the_data_alone(error, is_noisy):
    text = reasons.reason(Termination.FLAT, "", None, {"speed": Cause.LOW_EDGE}, ("speed",), error)
    assert "fixed=('speed',)" in text
    assert ("more particles" in text) == is_noisy
