"""Files of a fit by the trust-region search. A fresh fit from the mirrored start ends below 0."""

import numpy as np

import motes
from motes.storage import archive
from tests.stored import fits
from tests.stored.test_fit_checkpoints import ALLOWED, shortfall
from tests.stored.write_revision_2 import FOLDER, ROUNDS_BEFORE_CUT

CALL = fits.OFFLINE["kalman"]


def resumed(name, folder):
    header, arrays = archive.read(FOLDER / name)
    del header["call"]["model.root"]
    archive.write(folder / name, header, arrays)
    return CALL(-1, checkpoint=folder / name)


def assert_at_the_maximum(fit):
    assert fit.converged
    assert fit.model.root > 0
    assert shortfall(fit.model.root, fit.model.variance) < ALLOWED["kalman"]


def test_a_saved_result_carries_on_and_is_that_of_its_finished_checkpoint(tmp_path):
    saved = motes.load(FOLDER / "result.motes")
    assert_at_the_maximum(CALL(-1, state=saved.state))
    assert np.isfinite(saved.covariance).all()
    np.testing.assert_array_equal(resumed("finished.motes", tmp_path).covariance, saved.covariance)


def test_a_cut_checkpoint_gives_its_estimate_and_carries_on(tmp_path):
    so_far, fit = motes.load(FOLDER / "cut.motes"), resumed("cut.motes", tmp_path)
    assert_at_the_maximum(fit)
    np.testing.assert_array_equal(
        fit.trace.log_likelihood[:ROUNDS_BEFORE_CUT], so_far.trace.log_likelihood
    )
