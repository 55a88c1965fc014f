"""The cost and the error of each gradient, against the exact score from a grid."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import motes
from benchmarks.timing import interleave, print_table, print_verdict, seconds
from examples.volatility import Volatility, load_returns

LENGTH, RUNS = 945, 100
POINT = [0.4, 0.95, 0.2]
ESTIMATORS = {
    "Backward()": motes.gradients.Backward(),
    "MOP(1.0)": motes.gradients.MOP(1.0),
    "MOP(0.97)": motes.gradients.MOP(0.97),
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
    return interleave({name: functools.partial(seconds, run) for name, run in runners.items()}, 21)


def main() -> None:
    returns = load_returns().to_numpy()[:LENGTH]
    with jax.enable_x64(True):
        exact = np.asarray(jax.grad(by_grid)(jnp.array(POINT), returns))
        information = -np.asarray(jax.hessian(by_grid)(jnp.array(POINT), returns))

    runners = {name: runner(returns, 1000, one) for name, one in {"": None, **ESTIMATORS}.items()}
    times, losses = costs(runners), {}
    rows = [["estimator", "ms", "filters", "loss", "bias", "spread"]]
    for name in ESTIMATORS:
        errors = np.array([runners[name](seed) for seed in range(RUNS)]) - exact
        losses[name] = np.einsum("ri,ij,rj", errors, np.linalg.inv(information), errors) / 2 / RUNS
        moments = (", ".join(f"{x:.2f}" for x in side) for side in (errors.mean(0), errors.std(0)))
        cost = f"{times[name] * 1e3:.0f}", f"{times[name] / times['']:.1f}"
        rows.append([f"`{name}`", *cost, f"{losses[name]:.2f}", *moments])
    print_table(f"Scores with N = 1,000 and T = {LENGTH}; the exact one is {exact.round(2)}", rows)

    ratios = {1000: times["Backward()"] / times[""]}
    for size in (100, 10_000, 100_000):
        rows = returns[: 945 if size < 100_000 else 200]
        pair = costs({one: runner(rows, size, one) for one in (None, ESTIMATORS["Backward()"])})
        ratios[size] = pair[ESTIMATORS["Backward()"]] / pair[None]
    print()
    for size, ratio in sorted(ratios.items()):
        print_verdict(
            f"at N = {size:,} a gradient costs {ratio:.1f} filters, against 4", ratio <= 4
        )
    print_verdict(
        f"its loss is {losses['Backward()']:.2f}, against 0.5", losses["Backward()"] <= 0.5
    )


if __name__ == "__main__":
    main()
