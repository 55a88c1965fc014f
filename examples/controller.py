"""Learn a controller that sees only the filter's cloud, by differentiating the closed loop.

The system is unstable, linear and Gaussian, and the cost is quadratic. So the best controller is
known: it multiplies the filtered mean by the gain from the Riccati equation.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from scipy import linalg

import motes
from motes import distributions as dist

GROWTH, LENGTH = 1.1, 40


class Plant(motes.Model):
    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(GROWTH * x + step.inputs, 0.5)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


def best_gain():
    value = linalg.solve_discrete_are(GROWTH, 1, 1, 1).item()
    return GROWTH * value / (1 + value)


def cost(gain, key):
    """The mean of x^2 + u^2 over one episode."""
    start, sensing, moving, filtering = jax.random.split(key, 4)

    def observe(x, u, noise, **options):
        row, algorithm = motes.Data((x + noise)[None], inputs=u[None]), motes.ParticleFilter(64)
        return motes.filter(
            Plant(), row, algorithm, gradient=motes.gradients.MOP(), **options
        ).state

    def step(carry, noise):
        x, state = carry
        u = -gain * jnp.exp(state.log_weights) @ state.particles
        x = GROWTH * x + u + 0.5 * noise[0]
        return (x, observe(x, u, noise[1], state=state)), x**2 + u**2

    x = jax.random.normal(start)
    state = observe(x, jnp.zeros(()), jax.random.normal(sensing), key=filtering)
    return jax.lax.scan(step, (x, state), jax.random.normal(moving, (LENGTH, 2)))[1].mean()


def experiment(num_steps):
    """The gain after each step of Adam, on batches of 32 episodes."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, num_steps), b2=0.9)

    @jax.jit
    def step(gain, state, key):
        slopes = jax.vmap(jax.grad(cost), (None, 0))(gain, jax.random.split(key, 32))
        update, state = optimizer.update(slopes.mean(), state)
        return gain + update, state

    gains = [jnp.array(0.2, float)]
    state = optimizer.init(gains[0])
    for key in jax.random.split(jax.random.key(0), num_steps):
        gain, state = step(gains[-1], state, key)
        gains.append(gain)
    return np.array(gains)


def draw(gains):
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(gains, label="learned")
    axes.axhline(best_gain(), color="k", linestyle="--", label="Riccati equation")
    axes.set(xlabel="training step", ylabel="gain")
    axes.legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="1,000 steps, not 200")
    parser.add_argument("--output", default="controller.png", help="where to put the figure")
    options = parser.parse_args()
    gains = experiment(1000 if options.full else 200)
    print(f"The learned gain is {gains[-1]:.3f}, and the best is {best_gain():.3f}")
    draw(gains).savefig(options.output)
    print(f"Drew {options.output}")
