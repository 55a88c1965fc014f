"""The verb `posterior`, which checks a call and hands it to a sampler."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

from motes.core import options
from motes.core.data import Data
from motes.core.model import Model
from motes.core.panel import Panel
from motes.core.parameters import checked
from motes.core.verbs import verb
from motes.distributions import Chain
from motes.distributions.adapters import looks_like_distribution
from motes.estimators.panels import as_start
from motes.filters.base import Filter
from motes.filters.call import Call
from motes.filters.filtering import match_columns, with_columns
from motes.filters.panel_call import PanelCall, call_of_series, exact_filter
from motes.filters.particle.particle_filter import ParticleFilter
from motes.numerics.keys import as_key, is_key
from motes.priors.parameterisation import Parameterisation
from motes.runtime.tracing import concrete
from motes.runtime.watch import Watch
from motes.samplers.base import InferenceProblem, Sampler, SamplerState
from motes.samplers.pmcmc.pmmh import PMMH
from motes.samplers.results import ChainPosterior, CloudPosterior

_ODD = np.uint32(0x9E3779B1)


@verb
def posterior(
    model: Model,
    prior: Mapping[str, Any] | Chain,
    data: Any,
    algorithm: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    method: Sampler | None = None,
    state: SamplerState | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> ChainPosterior | CloudPosterior:
    """Sample the posterior of a model's parameters.

    A proposal at which the model gives NaN, or the filter collapses, is rejected and counted. A
    call with concrete values warns of NaN, and of draws that should not be trusted.

    Args:
        model: The state-space model. Parameters with no prior keep their values in it, and the
            others are one of the starting points that chains try.
        prior: Distributions by parameter name. A module's name covers all within it, and a scalar
            law serves each entry of an array. Mass outside a parameter's constraint is cut off.
            In a `Chain`, a prior may read the parts before it. A part that is no parameter is a
            hyperparameter, and appears in `samples`.
        data: A series, a frame or a `motes.Data`; or, for `PMMH`, a `motes.Panel`.
        algorithm: What gives the likelihood. By default it is a `ParticleFilter`, whose size `PMMH`
            chooses. The result's `method` says what was chosen.
        key: Needed unless `state` is given.
        method: From `motes.samplers`; `PMMH()` by default, with up to four steps for each draw if
            there are many numbers to infer.
        state: From an earlier result of the same method, whose key takes the place of `key`. Chains
            go on with the same data, and no warm-up. The other methods take in later rows.
        progress: Whether to show progress; by default, only in a terminal or a notebook.
        checkpoint: A file in which to keep the work so far. The same call carries on from it.

    Raises:
        ModelError: If the model gives NaN or `+inf` at every starting point. Under `jit` or `vmap`,
            see `status` instead.
    """
    is_default, method = method is None, PMMH() if method is None else method
    method = options.instance(method, Sampler, "method", "motes.samplers.PMMH()")
    if state is not None:
        key = options.instance(
            state, SamplerState, "state", "the `.state` from motes.posterior"
        ).key
    if isinstance(data, dict) and any(map(looks_like_distribution, data.values())):
        raise TypeError("`data` holds distributions. The order is posterior(model, prior, data).")
    data = data if isinstance(data, Panel) else match_columns(state, data)
    model = as_start(checked(model), data)
    resumed_size = state.num_particles if algorithm is None and state is not None else None
    algorithm = algorithm if resumed_size is None else ParticleFilter(resumed_size)
    problem = _problem(model, prior, data, algorithm, key, method)._replace(chooses_thin=is_default)
    name = f"{type(method).__name__} for {problem.parameterisation.describe()}"
    checksum = _checksum(eqx.filter(method.invariants(problem), eqx.is_array_like))
    if state is not None:
        _require_same(state, name, checksum)
    given = problem.arguments() | dict(prior=prior, method=method, state=state)
    with Watch("posterior", progress, checkpoint, given) as watch:
        result = method.run(problem, None if state is None else state.inner, watch)
    if resumed_size is not None:
        result = dataclasses.replace(result, _num_particles=resumed_size)
    size = result._num_particles if isinstance(result, ChainPosterior) else None
    final_state = SamplerState(result.state, problem.call.key, checksum, name, size)
    result = dataclasses.replace(result, state=final_state)
    if isinstance(data, Panel):
        return result
    return with_columns(result, data.columns).labelled(problem.call.timeline.data.labels)


def _problem(
    model: Model, prior: Any, data: Data | Panel, algorithm: Any, key: Any, method: Sampler
) -> InferenceProblem:
    if algorithm is None and isinstance(method, PMMH) and not (method.correlation or method.paths):
        algorithm = exact_filter(model, data) if prior else None
    if not isinstance(data, Panel):
        call, panel = Call.of(model, data, algorithm, as_key(key)), None
    elif method.takes_panels:
        PanelCall.of(model, data, algorithm, as_key(key))
        call, panel = call_of_series(model, data, 0, algorithm, key), data
    else:
        raise TypeError(
            f"{type(method).__name__} takes one series, and was given a Panel. Use PMMH(), or "
            "pass panel.series(label) alone."
        )
    parameterisation = Parameterisation(model, prior, method.transforms())
    return InferenceProblem(call, parameterisation, panel, chooses_size=algorithm is None)


@jax.jit
def _checksum(numbers: PyTree) -> UInt32[Array, ""]:
    total = jnp.uint32(0)
    for leaf in jax.tree.leaves(lax.stop_gradient(numbers)):
        if not is_key(leaf):
            words = lax.bitcast_convert_type(leaf.astype(jnp.float32), jnp.uint32).ravel()
            places = 2 * lax.iota(jnp.uint32, words.size) + 1
            total = total * _ODD + jnp.sum((words ^ (words >> 16)) * places, dtype=jnp.uint32)
    return total


def _require_same(state: SamplerState, name: str, checksum: Array) -> None:
    if state.method != name:
        raise ValueError(
            f"`state` comes from {state.method}, and this call is {name}. Resume with the "
            "model, method and prior of the call that made it."
        )
    differs = concrete(state.checksum != checksum)
    if differs is not None and differs.any():
        raise ValueError(
            "`state` comes from a call with another prior, other fixed values in the model or, for "
            "chains, other data. Pass the same ones, or drop `state`. To take in new rows, use "
            "motes.samplers.SMC2()."
        )
