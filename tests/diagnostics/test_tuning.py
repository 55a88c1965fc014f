import pytest

import motes
from tests.models import Autoregression, series
from tests.oracles import replicate


def test_the_variance_is_near_the_target_and_the_options_are_kept(key):
    model, y = Autoregression(sigma=0.5), series(100)
    start = motes.ParticleFilter(2000, resampler=motes.resamplers.Stratified())
    tuned = motes.tune(model, y, start, key=key)
    assert tuned.resampler == start.resampler
    values = replicate(lambda key: motes.log_likelihood(model, y, tuned, key=key), 1000, seed=1)
    assert 0.6 < values.var() < 1.5


def test_a_target_out_of_reach_warns(key):
    with pytest.warns(RuntimeWarning, match="Raise `max_particles`"):
        tuned = motes.tune(Autoregression(sigma=0.001), series(), key=key, max_particles=20)
    assert tuned.num_particles == 20


def test_a_filter_with_no_particles_is_refused(key):
    with pytest.raises(TypeError, match="no particles to tune"):
        motes.tune(Autoregression(), series(), motes.KalmanFilter(), key=key)
