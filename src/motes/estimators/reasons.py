"""The words in which a fit says what it did, why it stopped, and what to change."""

from collections.abc import Iterable, Mapping

from motes.estimators.base import Termination, Used
from motes.estimators.standard_errors.plateaus import Cause

_MOST_NAMED = 12
# A profile falls by 2 over two standard errors, which an error of this size can hide.
_LARGE_ERROR = 1.0
_CARRY_ON = "Make the same call with `state=` this result's `.state`"

_REASONS = {
    Termination.RUNNING: (
        f"The fit was stopped early, and this is its estimate so far. {_CARRY_ON}."
    ),
    Termination.CONVERGED: "Converged.",
    Termination.FAILED: (
        "The filter failed where the search led, so this is the last good estimate. {status} "
        "A constraint on the parameter may keep the search away from there."
    ),
    Termination.BAD_STEP: (
        "A step was NaN, infinite or outside a constraint, so this is the last good estimate. "
        "Lower the optimiser's learning rate or look at the model's `m_step`, or drop `method`."
    ),
    Termination.CLIMBING: (
        "The log-likelihood was still rising{along}. Fit again with `state=` this result's "
        "`.state`, and with no `method`, or more `num_steps` or `max_rounds`."
    ),
    Termination.DRIFTING: (
        "The estimate had not settled. Carry on with more rows and `state=`, or start nearer. If "
        "it is creeping, raise `step_size`. If it has leapt, as when a regime is absent for long "
        "stretches, lower `step_size` and raise `burn_in`."
    ),
    Termination.UNCHECKED: (
        "There are too many parameters for this method to measure the maximum. See whether "
        "`trace.log_likelihood` has levelled, or hold some of them with `fixed=`."
    ),
    Termination.NOT_ASKED: (
        "With standard_errors=False this method does not measure its estimate, and so cannot tell "
        "whether that is the maximum. Drop `standard_errors`, or drop `method`."
    ),
    Termination.NOISY: (
        "Monte Carlo error, or rounding in an exact filter, still hides the maximum or its "
        "curvature{along}. Fit again with `state=` this result's `.state` and no `method`, which "
        "averages more runs; or use more particles, more `max_rounds`, or float64. If "
        "`motes.filter` shows a low effective sample size in most rows, choose another filter."
    ),
    Termination.FEW_PARTICLES: (
        "The filter is so noisy that its score is biased: with four times the particles, the "
        "log-likelihood is still rising here. Fit `.model` again with more particles or a less "
        "noisy filter, such as ParticleFilter(proposal=motes.proposals.Laplace())."
    ),
    Termination.BIASED: (
        "The gradient disagrees with differences of the log-likelihood{along}, as it does where a "
        "parameter moves a jump. Drop `method` and `gradient`, and `fit` will do without it."
    ),
    Termination.FLAT: "The data do not determine every parameter.",
}

_CAUSES = {
    Cause.RIDGE: (
        "The log-likelihood has a ridge, or no peak, along {names}: values far from these fit "
        "about as well."
    ),
    Cause.LOW_EDGE: (
        "The log-likelihood is level from the estimate down to the edge of the range of {names}, "
        "and the maximum may be on that edge."
    ),
    Cause.HIGH_EDGE: (
        "The log-likelihood is level from the estimate up to the edge of the range of {names}, "
        "and the maximum may be on that edge."
    ),
    Cause.NO_EFFECT: "The log-likelihood shows no peak along {names}. It hardly changes there.",
}

_METHODS = {
    Used.FIRST_RELEASE: "an earlier release of motes",
    Used.OWN: "an estimator of your own",
    Used.IF2: "iterated filtering",
    Used.EM: "EM",
    Used.SIMPLEX: "a simplex search",
    Used.ONLINE: "one online pass",
    Used.OPTIMIZER: "an optax optimiser",
    Used.SCORES: "a trust-region search on the score",
    Used.BACKWARD: "a trust-region search on the Backward() score",
    Used.MOP: "a trust-region search on the MOP(1.0) score",
    Used.DISCOUNTED: "a trust-region search on the MOP(1 - 1/sqrt(N)) score",
    Used.VALUES: "a trust-region search on values of the log-likelihood",
}


def _listing(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(f"`{name}`" for name in names[:_MOST_NAMED]) + more


def reason(
    termination: Termination,
    status: str,
    worst: str | None,
    causes: Mapping[str, Cause],
    to_hold: tuple[str, ...],
    error: float,
) -> str:
    """Why a fit stopped, and what to change.

    `worst` is the entry furthest from convergence, and `causes` has the unidentified entries.
    `error` is the Monte Carlo standard error of the log-likelihood.
    """
    along = "" if worst is None else f", most of all in `{worst}`"
    sentences = [_REASONS[termination].format(status=status, along=along)]
    for cause, text in _CAUSES.items():
        if names := [name for name, its_cause in causes.items() if its_cause == cause]:
            sentences.append(text.format(names=_listing(names)))
    if 0 < len(to_hold) <= _MOST_NAMED:
        sentences.append(f"To estimate the rest, fit `.model` again with `fixed={to_hold!r}`.")
    elif causes or termination == Termination.FLAT:
        sentences.append("Hold some of the parameters with `fixed=`.")
    if termination == Termination.FLAT and error > _LARGE_ERROR:
        sentences.append(
            f"But the log-likelihood has a Monte Carlo error of {error:.1f}, so the cause may be "
            "the filter and not the data, and the other estimates may be biased. First try more "
            "particles, and look for rows with a low effective sample size in `motes.filter`."
        )
    return " ".join(sentences)


def method(used: int, num_particles: int) -> str:
    words = ", then ".join(text for flag, text in _METHODS.items() if used & flag)
    return (words or "no step") + (f", with {num_particles:,} particles" if num_particles else "")
