"""What a Bayesian verb returns."""

import dataclasses
from typing import final

import jax
import numpy as np
from jaxtyping import Array, Float, Int32, PyTree

from motes.annealing.ladder import Climb, Stages
from motes.engine.status import Status
from motes.mcmc.results import Draws


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Draws):
    """Draws from a posterior, and the evidence."""

    samples: PyTree
    """Equally weighted, and like the prior, with the chain and the draw as first axes."""
    log_evidence: Float[Array, ""]
    log_evidence_error: Float[Array, ""]
    """Its Monte Carlo standard error, from this one run. It cannot see a mode that was missed."""
    particles: PyTree
    """The weighted cloud, from which `samples` were resampled and moved."""
    log_weights: Float[Array, " particles"]
    """Normalised."""
    stages: Stages
    num_failed: Int32[Array, ""]
    """Proposals that were rejected for a likelihood of NaN or `+inf`."""
    status: Status
    state: Climb
    """Where the run stopped. Its contents are private."""

    @property
    def temperatures(self) -> Float[Array, " stages"]:
        return self.stages.level

    def _is_batched(self) -> bool:
        return np.ndim(self.log_evidence) > 0

    def _headline(self) -> str:
        headline = (
            f"Posterior: log-evidence {self.log_evidence:.3f}, with a Monte Carlo error of "
            f"{self.log_evidence_error:.2g}, in {np.isfinite(self.temperatures).sum()} stages"
        )
        return headline if self.status.ok else f"{headline}\n{self.status.message}"
