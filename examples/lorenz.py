"""Track Lorenz's (1996) chaotic ring of 40 variables with an ensemble of seven members.

This is the twin experiment of Sakov and Oke (2008). Without localisation, so few members lose the
truth. With it, the error is a fifth of the observations' noise.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import motes
from motes import distributions as dist

STEP, HALF_WIDTH, BURN_IN = 0.05, 7.28, 400


class Lorenz(motes.Model):
    forcing: jax.Array = motes.param(default=8.0)
    size: int = 40

    def initial(self, step):
        return dist.Normal(jnp.zeros(self.size).at[::40].set(1), 0.001**0.5)

    def field(self, x):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + self.forcing

    def transition(self, x, step):
        """One fourth-order Runge-Kutta step."""
        k1 = self.field(x)
        k2 = self.field(x + STEP / 2 * k1)
        k3 = self.field(x + STEP / 2 * k2)
        k4 = self.field(x + STEP * k3)
        return dist.Dirac(x + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4))

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


def letkf(size):
    gaps = np.abs(np.arange(size)[:, None] - np.arange(size))
    weights = sparse.csr_array(motes.taper(np.minimum(gaps, size - gaps), HALF_WIDTH))
    return motes.EnsembleKalmanFilter(7, inflation=1.04, square_root=True, localization=weights)


def experiment(length, key):
    """The truth, and each method's root mean square error in every row."""
    model, truth = Lorenz(), motes.simulate(Lorenz(), length, key=key)
    y, unlocalised = (
        truth.observations,
        motes.EnsembleKalmanFilter(7, inflation=1.04, square_root=True),
    )
    results = {
        "no localisation": motes.filter(model, y, unlocalised, key=key),
        "LETKF": motes.filter(model, y, letkf(40), key=key),
        "its smoother": motes.smooth(model, y, letkf(40), key=key),
    }
    squares = {name: (result.mean - truth.states) ** 2 for name, result in results.items()}
    return truth.states, {name: np.sqrt(rows.mean(1)) for name, rows in squares.items()}


def draw(states, errors):
    figure, (above, below) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
    times = STEP * np.arange(len(states))
    figure.colorbar(
        above.pcolormesh(times, np.arange(40), states.T, cmap="RdBu_r"), label="true state"
    )
    above.set(ylabel="variable")
    for name, rows in errors.items():
        below.semilogy(times, rows, linewidth=0.8, label=f"{name}: {rows[BURN_IN:].mean():.2f}")
    below.set(xlabel="time", ylabel="root mean square error")
    below.legend(ncols=3, loc="lower right")
    return figure


if __name__ == "__main__":
    states, errors = experiment(1000, jax.random.key(0))
    print({name: round(float(rows[BURN_IN:].mean()), 3) for name, rows in errors.items()})
    draw(states, errors).savefig("lorenz.png", dpi=80)
