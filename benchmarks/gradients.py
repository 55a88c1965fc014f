"""The cost and the error of each gradient, against the exact score from a grid."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import motes
from benchmarks.timing import describe_machine, interleave, print_table, print_verdict, seconds
from examples.volatility import Volatility, load_returns
from motes import gradients

LENGTH, POINT, DEFAULT = 945, [0.4, 0.95, 0.2], "Backward()"
# Each with its particles and its runs, which are fewer for the two that cost N^2.
ESTIMATORS = {
    DEFAULT: (gradients.Backward(), 1000, 100),
    "Backward(centred=True)": (gradients.Backward(centred=True), 1000, 100),
    "Marginal()": (gradients.Marginal(), 1000, 20),
    "Path()": (gradients.Path(), 1000, 100),
    "MOP(1.0)": (gradients.MOP(1.0), 1000, 100),
    "MOP(0.97)": (gradients.MOP(0.97), 1000, 100),
    "Soft(0.5)": (gradients.Soft(0.5), 1000, 100),
    "OptimalTransport(0.25)": (gradients.OptimalTransport(0.25), 100, 20),
    "Continuous()": (gradients.Continuous(), 1000, 100),
}


def by_grid(parameters: jax.Array, returns: np.ndarray) -> jax.Array:
    """The log-likelihood by quadrature, which shares no code with motes."""
    (mu, phi, sigma), x, pdf = parameters, jnp.linspace(-8, 8, 400), jax.scipy.stats.norm.pdf
    moves = pdf(x, mu + phi * (x[:, None] - mu), sigma) * (x[1] - x[0])

    def step(law: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        law = law * pdf(y, 0, jnp.exp(x / 2))
        return law @ moves / law.sum(), jnp.log(law.sum())

    initial = pdf(x, mu, sigma / jnp.sqrt(1 - phi**2)) * (x[1] - x[0])
    return jax.lax.scan(step, initial, returns)[1].sum()


def runner(returns: np.ndarray, size: int, gradient: object) -> Callable[[int], np.ndarray]:
    """A compiled score, or with no estimator the log-likelihood alone."""

    def value(point: jax.Array, ys: jax.Array, seed: int) -> jax.Array:
        algorithm, key = motes.ParticleFilter(size), jax.random.key(seed)
        return motes.log_likelihood(Volatility(*point), ys, algorithm, key=key, gradient=gradient)

    compiled = jax.jit(value if gradient is None else jax.grad(value))
    point, ys = jnp.array(POINT), jnp.array(returns)
    compiled(point, ys, 0).block_until_ready()
    return lambda seed: np.asarray(compiled(point, ys, seed))


def costs(runners: dict[str, Callable[[int], np.ndarray]]) -> dict[str, float]:
    return interleave({name: functools.partial(seconds, run) for name, run in runners.items()}, 11)


def main() -> None:
    print(describe_machine())
    returns = load_returns().to_numpy()[:LENGTH]
    with jax.enable_x64(True):
        exact = np.asarray(jax.grad(by_grid)(jnp.array(POINT), returns))
        information = -np.asarray(jax.hessian(by_grid)(jnp.array(POINT), returns))

    runners = {name: runner(returns, size, one) for name, (one, size, _) in ESTIMATORS.items()}
    times, losses = costs(runners | {"": runner(returns, 1000, None)}), {}
    rows = [["estimator", "N", "ms", "filters", "loss", "bias", "spread"]]
    for name, (_, size, runs) in ESTIMATORS.items():
        errors = np.array([runners[name](seed) for seed in range(runs)]) - exact
        losses[name] = np.einsum("ri,ij,rj", errors, np.linalg.inv(information), errors) / 2 / runs
        moments = (", ".join(f"{x:.2f}" for x in side) for side in (errors.mean(0), errors.std(0)))
        cost = f"{times[name] * 1e3:.0f}", f"{times[name] / times['']:.1f}"
        rows.append([f"`{name}`", f"{size:,}", *cost, f"{losses[name]:.3f}", *moments])
    print_table(f"Scores with T = {LENGTH}; the exact one is {exact.round(2)}", rows)

    ratios, default = {1000: times[DEFAULT] / times[""]}, ESTIMATORS[DEFAULT][0]
    for size in (100, 10_000, 100_000):
        rows = returns[: 945 if size < 100_000 else 200]
        pair = costs({one: runner(rows, size, one) for one in (None, default)})
        ratios[size] = pair[default] / pair[None]
    print()
    for size, ratio in sorted(ratios.items()):
        print_verdict(
            f"at N = {size:,} a gradient costs {ratio:.1f} filters, against 4", ratio <= 4
        )
    print_verdict(f"its loss is {losses[DEFAULT]:.3f}, against 0.2", losses[DEFAULT] <= 0.2)


if __name__ == "__main__":
    main()
