import io

import numpy as np
import pytest
from scipy import stats

from examples import tables, van_drivers
from tests import oracles


def quadrature(frame, effect, sigma, seasons):
    level = np.linspace(1.0, 3.6, 400)
    width, pattern = level[1] - level[0], np.append(seasons, -np.sum(seasons))
    offsets = np.resize(pattern, len(frame)) + effect * frame["law"].to_numpy()
    rows = stats.poisson.pmf(frame[["killed"]].to_numpy(), np.exp(level + offsets[:, None]))
    moves = stats.norm.pdf(level, level[:, None], sigma) * width
    return oracles.forward(stats.norm.pdf(level, 2.3, 1) * width, moves, rows)


@pytest.mark.slow
def test_the_seat_belt_effect_is_the_published_one(reference):
    frame = reference("van_killed")
    data = van_drivers.monthly(frame)
    fit, smoothed = van_drivers.experiment(data)
    effect, sigma = float(fit.model.effect), float(fit.model.sigma)
    assert fit.converged
    # Their standard errors are about 0.15 and 0.007.
    assert abs(effect + 0.278) < 0.03
    assert abs(sigma - 0.0245) < 0.004
    exact = quadrature(frame, effect, sigma, np.array(fit.model.seasons, float))
    assert fit.log_likelihood_error < 0.15
    assert abs(fit.log_likelihood - exact) < 4.5 * fit.log_likelihood_error
    van_drivers.draw(data, fit, smoothed).savefig(io.BytesIO())


def test_a_file_is_read_by_its_months(tmp_path):
    path = tmp_path / "vans.csv"
    path.write_text("Month;Killed;Law\n1970-03;4;1\n1969-12;7;0\n;;\n1970-01;9;0\n")
    data = van_drivers.monthly(tables.read(path, "month", ["killed", "law"]))
    assert data.times.tolist() == [-1, 0, 2]
    assert (data.observations.tolist(), data.inputs.tolist()) == ([7, 9, 4], [0, 0, 1])
    path.write_text("month,killed,law\n1,7,0\n2,9,0\n")
    with pytest.raises(ValueError, match="numbers, not dates"):
        van_drivers.monthly(tables.read(path, "month", ["killed", "law"]))
