"""Predators and their prey."""

from typing import final

import jax
from jaxtyping import Array

from motes import distributions as dist
from motes.core.constraints import Positive
from motes.core.model import Model, param
from motes.core.timeline import Step
from motes.dynamics import Gillespie


@final
class LotkaVolterra(Model):
    """An exact jump process in `prey` and `predators`. The prey alone are seen, with normal noise.

    Each of the prey breeds at the rate `birth`, each predator dies at the rate `death`, and each
    pair of the two meets at the rate `predation`, which turns the prey into a predator. If the
    predators die out the prey explode, and a long gap then reaches `max_events`.
    """

    birth: jax.Array = param(Positive(), default=0.5)
    predation: jax.Array = param(Positive(), default=0.0025)
    death: jax.Array = param(Positive(), default=0.3)
    noise: jax.Array = param(Positive(), default=10.0)
    prey: int = 100
    predators: int = 100
    max_events: int = 100_000

    def initial(self, step: Step) -> dist.Dirac:
        return dist.Dirac({"prey": self.prey, "predators": self.predators})

    def transition(self, x: dict[str, Array], step: Step) -> Gillespie:
        def reactions(x: dict[str, Array]) -> list:
            return [
                (self.birth * x["prey"], {"prey": 1}),
                (self.predation * x["prey"] * x["predators"], {"prey": -1, "predators": 1}),
                (self.death * x["predators"], {"predators": -1}),
            ]

        return Gillespie(reactions, x, step, max_events=self.max_events)

    def observation(self, x: dict[str, Array], step: Step) -> dist.Normal:
        return dist.Normal(x["prey"], self.noise)
