"""A failure in a model's dynamics names its cause, and its remedy works."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from motes.dynamics import Covariates, EulerMultinomial, Gillespie

PF, CASES = motes.ParticleFilter(50), motes.Data([3, 5, 4], [1, 2, 3], start=0)


class Outbreak(motes.Model):
    rate: Callable
    weather: Covariates | None = None

    def initial(self, step):
        return dist.Dirac({"S": 100, "I": 10, "cases": 0})

    def transition(self, x, step):
        def rates(x, step):
            return {("I", None): 0.1, ("S", "I"): self.rate(self, step.time)}

        return EulerMultinomial(rates, x, step, step_size=0.5, counters={"cases": ("S", "I")})

    def observation(self, x, step):
        return dist.Poisson(x["cases"])


@pytest.mark.slow_but("simulate")
@pytest.mark.parametrize("verb", ["filter", "simulate", "forecast"])
def test_a_negative_rate_names_its_flow(verb, key):
    def run(rate):
        if verb == "forecast":
            first = motes.filter(Outbreak(rate), motes.Data([3], [1], start=0), PF, key=key)
            return motes.forecast(Outbreak(rate), first.state, 2, key=key)
        return getattr(motes, verb)(Outbreak(rate), CASES, key=key)

    with pytest.raises(
        motes.ModelError,
        match=r"time 2.5: The flow \('S', 'I'\) has the negative rate -0.01.*maximum",
    ):
        run(lambda _, t: 0.09 - 0.04 * t)
    assert run(lambda _, t: jnp.maximum(0.09 - 0.04 * t, 0)).status.ok


@pytest.mark.slow
def test_a_time_beyond_the_covariates_names_the_table(key):
    def run(last):
        model = Outbreak(lambda self, t: self.weather(t), Covariates([0.04, 0.05], [0, last]))
        return motes.filter(model, CASES, PF, key=key)

    with pytest.raises(motes.ModelError, match=r"time 3, and the Covariates in `weather`.*0 to 2"):
        run(2)
    assert run(3).status.ok


def test_a_counter_with_no_start_names_it(key):
    model = Outbreak(lambda *_: 0.04)
    with pytest.warns(motes.CollapseWarning, match="step 0.*`start=`") as caught:
        motes.log_likelihood(model, [3, 5, 4], PF, key=key)
    assert "more particles" not in str(caught[0].message)
    assert np.isfinite(motes.log_likelihood(model, motes.Data([3, 5, 4], start=0), PF, key=key))


class Flowing(Outbreak):
    def initial(self, step):
        return dist.Dirac({"S": jnp.zeros(5, int)})

    def transition(self, x, step):
        return self.rate(x, step)

    def observation(self, x, step):
        return dist.Dirac(x["S"].sum())


def test_a_flow_to_its_own_source_is_refused(key):
    model = Flowing(
        lambda x, step: EulerMultinomial(lambda *_: {("S", "S"): 1}, x, step, num_steps=1)
    )
    with pytest.raises(ValueError, match=r"\('S', 'S'\) ends where it begins.*\(None, 'S'\)"):
        motes.simulate(model, 2, key=key)


@pytest.mark.slow
def test_births_are_for_each_entry(key):
    def born(x, step):
        return EulerMultinomial(lambda *_: {(None, "S"): 1000}, x, step, num_steps=1)

    assert abs(motes.simulate(Flowing(born), 2, key=key).observations[1] - 5000) < 4.5 * 5000**0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reaction", "message"),
    [
        ((-2.0, {"S": 1}), "Reaction 0, from 0, has the negative rate -2"),
        ((50.0, {"S": -1}), "'S' is -1"),
    ],
)
def test_a_fault_in_a_reaction_is_named(reaction, message, key):
    with pytest.raises(motes.ModelError, match=message):
        motes.simulate(
            Flowing(lambda x, step: Gillespie(lambda _: [reaction], x, step)), 2, key=key
        )
