"""Epidemics in a closed population. Rates are per unit of the data's time."""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array

from motes import distributions as dist
from motes.core import options
from motes.core.constraints import Interval, Positive
from motes.core.model import Model, param
from motes.core.timeline import Step
from motes.dynamics import EulerMultinomial, Gillespie

State = dict[str, Array]


class _Epidemic(Model):
    infection: jax.Array = param(Positive(), default=2.0)
    recovery: jax.Array = param(Positive(), default=1.0)
    reporting: jax.Array = param(Interval(0, 1), default=0.5)
    population: int = 1000
    infected: int = 5

    def __check_init__(self) -> None:
        if not 0 <= self.infected <= self.population or not 0 < self.population < 2**31:
            raise ValueError(
                f"`infected` is {self.infected} and `population` is {self.population}. Give a "
                "positive population below 2**31, of whom from none to all are infected."
            )

    def _force(self, x: State) -> Array:
        """The rate at which one susceptible is infected."""
        return self.infection * x["I"] / self.population

    def _start(self, susceptible: Array | int, **others: int) -> dist.Dirac:
        removed = self.population - self.infected - susceptible
        return dist.Dirac({"S": susceptible, "I": self.infected, "R": removed, **others})


class _Stepped(_Epidemic):
    dispersion: jax.Array = param(Positive(), default=10.0)
    susceptible: float = 1.0
    step_size: float = 0.1

    def __check_init__(self) -> None:
        if isinstance(self.susceptible, float):
            options.number(self.susceptible, "susceptible", "a share from 0 to 1", high=1)

    def _num_susceptible(self) -> Array:
        # The immune are counted, since a float32 cannot hold all of a large population.
        others = self.population - self.infected
        return others - jnp.round((1 - self.susceptible) * float(others)).astype(int)

    def observation(self, x: State, step: Step) -> dist.NegativeBinomial:
        return dist.NegativeBinomial(self.reporting * x["cases"], self.dispersion)


@final
class SIR(_Stepped):
    """Susceptible, infectious and removed, in Euler-multinomial sub-steps of at most `step_size`.

    The state has `S`, `I`, `R` and `cases`, the infections since the row before. Reports are
    negative binomial, with mean `reporting * cases` and size `dispersion`. At first `infected` are
    infectious, and the share `susceptible` of the rest can be infected. Give the data a `start`,
    since no cases can precede it.
    """

    def initial(self, step: Step) -> dist.Dirac:
        return self._start(self._num_susceptible(), cases=0)

    def transition(self, x: State, step: Step) -> EulerMultinomial:
        def rates(x: State, step: Step) -> dict:
            return {("S", "I"): self._force(x), ("I", "R"): self.recovery}

        counters = {"cases": ("S", "I")}
        return EulerMultinomial(rates, x, step, step_size=self.step_size, counters=counters)


@final
class SEIR(_Stepped):
    """`SIR` with a latent stage `E`, left at the rate `onset`. `cases` counts those exits."""

    onset: jax.Array = param(Positive(), default=1.0)

    def initial(self, step: Step) -> dist.Dirac:
        return self._start(self._num_susceptible(), E=0, cases=0)

    def transition(self, x: State, step: Step) -> EulerMultinomial:
        def rates(x: State, step: Step) -> dict:
            return {("S", "E"): self._force(x), ("E", "I"): self.onset, ("I", "R"): self.recovery}

        counters = {"cases": ("E", "I")}
        return EulerMultinomial(rates, x, step, step_size=self.step_size, counters=counters)


@final
class JumpSIR(_Epidemic):
    """SIR as an exact jump process, whose cost grows with the number of infections.

    The state has `S`, `I` and `R`. Each of the infectious is seen with the chance `reporting`.
    """

    def initial(self, step: Step) -> dist.Dirac:
        return self._start(self.population - self.infected)

    def transition(self, x: State, step: Step) -> Gillespie:
        def reactions(x: State) -> list:
            return [
                (self._force(x) * x["S"], {"S": -1, "I": 1}),
                (self.recovery * x["I"], {"I": -1, "R": 1}),
            ]

        # Nobody is infected or recovers twice.
        return Gillespie(reactions, x, step, max_events=2 * self.population)

    def observation(self, x: State, step: Step) -> dist.Binomial:
        return dist.Binomial(x["I"], self.reporting)
