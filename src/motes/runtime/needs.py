"""The memory that each algorithm needs. Each function refuses a run that cannot fit.

What the model itself allocates is not counted. `given` holds the run's arguments, by which a `vmap`
around it is found.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from motes.numerics.capacity import capacity
from motes.runtime import devices
from motes.runtime.memory import require, size_of

SMALLER_SMC2 = "Lower `num_theta`, the filter's `num_particles`, or `max_particles`."
# A factorisation or a pass over all pairs holds about this many matrices at once.
_MATRICES = 6
# SMC² holds the weighted, resampled, moved and proposed clouds, and what the filter's step needs.
_SMC2_CLOUDS = 7


def _floats(count: int) -> int:
    return count * jnp.result_type(float).itemsize


def _entries(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def cloud(
    particle: PyTree,
    size: int,
    given: PyTree,
    name: str = "A filter",
    option: str = "`num_particles`",
    vectors: int = 6,
) -> None:
    """The particles before, resampled and moved, and vectors of weights and of ancestors."""
    what = f"{name} with {size:,} particles"
    require(
        size * (3 * size_of(particle) + _floats(vectors)), what, f"Lower {option}.", arguments=given
    )


def window(
    states: PyTree, length: int, given: PyTree, option: str = "the window's `length`"
) -> None:
    what = f"Moving the last {length:,} states of each particle"
    remedy = f"Lower `num_particles`, or {option}."
    require(4 * (length + 1) * size_of(states), what, remedy, arguments=given)


def twists(state: PyTree, size: int, num_rows: int, given: PyTree) -> None:
    """The clouds of a pilot run, and two quadratics for each row."""
    each = size * (size_of(state) + 8) + 2 * _floats((_entries(state) + 1) ** 2)
    remedy = "Lower `num_particles`, or filter the series in pieces with `state=`."
    require(each * num_rows, f"ControlledFilter on {num_rows:,} rows", remedy, arguments=given)


def kalman(state_and_y: PyTree, count: int, given: PyTree, name: str, remedy: str) -> None:
    what = f"{name} on {(size := _entries(state_and_y)):,} entries of state and observation"
    require(count * _MATRICES * _floats(size**2), what, remedy, arguments=given)


def ensemble(state: PyTree, y: PyTree, size: int, width: int | None, given: PyTree) -> None:
    """`width` is what the analysis holds for each entry, if not a covariance with all of y."""
    num_bytes = _MATRICES * size_of((state, y)) * (size + (_entries(y) if width is None else width))
    require(num_bytes, f"An ensemble of {size:,} members", "Lower `num_members`.", arguments=given)


def finite_states(count: int, given: PyTree) -> None:
    what = f"FiniteStateFilter on {count:,} states"
    remedy = "Lower `num_states`, or use ParticleFilter()."
    require(3 * _floats(count**2), what, remedy, arguments=given)


def filtered_rows(row: PyTree, num_rows: int, given: PyTree) -> None:
    remedy = "Save less, filter the series in pieces with `state=`, or use motes.log_likelihood."
    require(
        size_of(row) * num_rows,
        f"Keeping the results of {num_rows:,} rows",
        remedy,
        arguments=given,
    )


def smoothed_rows(row: PyTree, num_rows: int, given: PyTree) -> None:
    what = f"Keeping the smoother's results for {num_rows:,} rows"
    require(
        size_of(row) * num_rows,
        what,
        "Lower `num_paths`, or keep less of each row.",
        arguments=given,
    )


def forward_ffbsm(statistics: PyTree, given: PyTree) -> None:
    require(8 * size_of(statistics), "FFBSm on this statistic", "Use PaRIS().", arguments=given)


def fixed_lag(values: PyTree, lag: int) -> None:
    remedy = "Lower `lag` or `num_particles`."
    require(2 * size_of(values) * (lag + 1), f"FixedLag({lag:,})", remedy, arguments=values)


def tape(belief: PyTree, num_rows: int, given: PyTree) -> None:
    what = f"Differentiating through {num_rows:,} rows of this filter"
    remedy = (
        "Use a smaller filter or a shorter piece of `data`, or ParticleFilter() with the default "
        "`gradient`."
    )
    require(num_rows * size_of(belief), what, remedy, arguments=given)


def transport(points: Array) -> None:
    what = f"OptimalTransport with {len(points):,} particles"
    remedy = "Lower `num_particles`, or use the default gradient."
    require(_MATRICES * _floats(len(points) ** 2), what, remedy, arguments=points)


def pilot_draws(log_weights: Array, count: int) -> None:
    what = f"A pilot of {count:,} draws for each particle"
    remedy = "Lower `num_draws` or `num_particles`."
    require(2 * count * size_of(log_weights), what, remedy, arguments=log_weights)


def simplex(point: Array, num_runs: int) -> None:
    num_bytes = 2 * num_runs * (len(point) + 1) * size_of(point)
    what = f"Averaging {num_runs:,} runs at each point"
    require(num_bytes, what, "Lower `num_runs`.", arguments=point)


def chains(bytes_of_draw: int, num_samples: int, num_chains: int, given: PyTree = None) -> None:
    what = f"Keeping {num_samples:,} samples from each of {num_chains:,} chains"
    remedy = "Lower `num_samples`, and raise `thin`; or lower `num_chains`."
    require(2 * num_samples * bytes_of_draw, what, remedy, arguments=given)


def smc_sampler(particle: PyTree, size: int, max_stages: int, given: PyTree) -> None:
    """The cloud before and after resampling, as moved, as proposed and as kept; and the record."""
    num_bytes = 6 * size * (size_of(particle) + _floats(1))
    require(num_bytes, f"A cloud of {size:,} particles", "Lower `num_particles`.", arguments=given)
    what = f"A record of {max_stages:,} stages"
    require(_floats(10 * max_stages), what, "Lower `max_stages`.", arguments=given)


def smc2(particle: PyTree, num_theta: int, num_devices: int, given: PyTree) -> None:
    what = f"SMC2 with {num_theta:,} filters"
    if (count := _with_own_memory(num_devices)) > 1:
        what += f", split among {count:,} devices,"
    num_bytes = _SMC2_CLOUDS * -(-num_theta // count) * size_of(particle)
    require(num_bytes, what, SMALLER_SMC2, arguments=given)


def _with_own_memory(num_devices: int) -> int:
    """The devices of a CPU share the memory of their process."""
    is_cpu = devices.pool()[0].platform == "cpu"
    return min(num_devices, jax.process_count()) if is_cpu else num_devices


def smc2_room(theta_particles: PyTree, num_devices: int) -> float:
    """How many times larger the filters could be, in half of the memory."""
    return (
        _with_own_memory(num_devices) * capacity() / 2 / (_SMC2_CLOUDS * size_of(theta_particles))
    )
