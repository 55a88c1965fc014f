"""Each method that a refusal names, applied to the model that was refused.

The remedies are read from the message's text, so a message that changes is tested as it stands.
"""

import re

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from motes import estimators, gradients, mcmc, proposals, samplers, smoothers
from motes.estimators.base import Estimator
from motes.filters.base import Filter
from motes.gradients.base import Gradient
from motes.mcmc.base import Kernel
from motes.proposals.base import Proposal
from motes.samplers.posterior import Sampler, _problem
from motes.smoothers.base import Smoother
from tests.dynamics.test_causes import CASES, Outbreak
from tests.models import Autoregression, Chain, SimulatedAutoregression, series, switching, variant

PF, KALMAN, Y, KEY = motes.ParticleFilter, motes.KalmanFilter(), series(4), jax.random.key(0)
NAMES = {"motes": motes, "lag": 2, "num_states": 3, "gradients": gradients}
NAMES |= {
    name: getattr(module, name)
    for module in (motes, estimators, gradients, mcmc, proposals, samplers, smoothers)
    for name in module.__all__
    if name[0].isupper() and not name.endswith(("Warning", "Error"))
}
GUIDE = proposals.Custom(lambda model, x, y, step: dist.Normal(x, 1.0))
NAMES["fn"] = GUIDE.fn
NAMED = re.compile(r"(?:\w+\.)*\b[A-Z]\w+\((?:[^()]|\(\))*\)")
PRIOR = {"tau": dist.LogNormal(0.0, 0.5)}


def observed(law):
    return variant(observation=lambda self, x, step: law(x, self.sigma))


def moved(law, **more):
    return variant(transition=lambda self, x, step: law(self.rho * x, self.tau), **more)


AR, SIMULATED = Autoregression(), SimulatedAutoregression()
PUSHED = moved(lambda x, tau: dist.Pushforward(lambda e: x + tau * e, dist.Normal(0, 1)))
COUNTED = moved(lambda x, tau: dist.Binomial(2, 0.5), initial=lambda *_: dist.Binomial(2, 0.5))
WIDE = variant(
    initial=lambda self, step: dist.Normal(jnp.zeros(2), 1.0),
    observation=lambda self, x, step: dist.Normal(x.sum(), self.sigma),
)
MOVING, WINDOW = PF(8, move=mcmc.RandomWalk()), PF(8, move=mcmc.Window(length=2))


def filtering(model, **more):
    return lambda algorithm=None: motes.filter(model, Y, algorithm, key=KEY, **more)


def smoothing(model):
    return lambda algorithm=None, method=None: motes.smooth(
        model, Y, algorithm, key=KEY, method=method
    )


def summing(model, fn=lambda x_prev, x, y, step: x_prev * x):
    def call(algorithm=None, method=None):
        if isinstance(method, smoothers.BackwardSampling) and algorithm is KALMAN:
            return smoothing(model)(algorithm, method)
        return motes.smooth_sum(fn, model, Y, algorithm, key=KEY, method=method)

    return call


def score(model):
    def call(algorithm=None, gradient=None):
        return jax.grad(motes.log_likelihood)(model, Y, algorithm, key=KEY, gradient=gradient)

    return call


def fitting(model, data=Y):
    def call(algorithm=None, method=None, gradient=None):
        options = {"method": method, "gradient": gradient, "standard_errors": False}
        return motes.fit(model, data, algorithm, key=KEY, **options)

    return call


def sampling(model, prior=PRIOR):
    def call(algorithm=None, method=None):
        return motes.posterior(model, prior, Y, algorithm or PF(8), key=KEY, method=method)

    return call


def chain(start, density=lambda x: -jnp.sum(x**2.0)):
    return lambda method: mcmc.sample(density, start, method, key=KEY, num_samples=4)


def online(method):
    if isinstance(method, Smoother):
        method = estimators.OnlineEM(method)
    return fitting(AR)(method=method)


def second_derivative(algorithm):
    return jax.hessian(
        lambda rho: motes.log_likelihood(Autoregression(rho), Y, algorithm, key=KEY)
    )(0.5)


def information(method):
    return motes.observed_information(AR, Y, PF(8), key=KEY, method=method)


def linear_noise(x, sigma):
    return dist.Pushforward(lambda e: x + sigma * e, dist.Normal(0, 1))


def case(call, words, unless=(), **arguments):
    """`unless` has the refused method, and remedies whose stated condition is not met."""
    return pytest.param(call, arguments, words, unless, id=words)


CASES_OF_REFUSAL = [
    case(filtering(observed(linear_noise)), "needs the density of `observation`", ["Density(fn)"]),
    case(
        filtering(AR),
        "needs a state of integers",
        ["RaoBlackwellizedFilter()"],
        algorithm=motes.FiniteStateFilter(),
    ),
    case(filtering(switching()), "this one has real leaves", algorithm=motes.FiniteStateFilter()),
    case(filtering(COUNTED), "cannot tell how many values", algorithm=motes.FiniteStateFilter()),
    case(
        filtering(
            moved(lambda *_: dist.Simulator(lambda key: 1), initial=lambda *_: dist.Dirac(0))
        ),
        "needs the probabilities of",
        algorithm=motes.FiniteStateFilter(2),
    ),
    case(
        filtering(moved(lambda x, tau: dist.Normal(jnp.sin(x), tau))),
        "to approximate this model",
        algorithm=KALMAN,
    ),
    case(filtering(SIMULATED), "if the observation is normal", algorithm=KALMAN),
    case(
        filtering(moved(lambda x, tau: dist.Mixture([dist.Normal(x, tau), dist.Normal(x, 1.0)]))),
        "returns a Mixture",
        algorithm=KALMAN,
    ),
    case(
        filtering(Chain()), "returns a Categorical", ["RaoBlackwellizedFilter()"], algorithm=KALMAN
    ),
    case(
        filtering(
            variant(initial=lambda *_: dist.Dirac(0), transition=lambda _, x, s: dist.Dirac(x))
        ),
        "needs a real-valued state",
        ["RaoBlackwellizedFilter()", "FiniteStateFilter()"],
        algorithm=KALMAN,
    ),
    case(
        filtering(observed(lambda x, sigma: dist.Normal(0.0, jnp.exp(x)))),
        "learns from the mean of",
        algorithm=motes.ExtendedKalmanFilter(),
    ),
    case(
        filtering(Chain()),
        "needs a real part of the state",
        algorithm=motes.RaoBlackwellizedFilter(8),
    ),
    case(filtering(AR, save="particles"), "has no particles to save", algorithm=KALMAN),
    case(filtering(AR, save="ancestors"), "so it has no ancestors", algorithm=KALMAN),
    case(
        filtering(AR, save="monte_carlo_variance"),
        "cannot show the variance",
        algorithm=motes.QuasiParticleFilter(8),
    ),
    case(filtering(PUSHED), "with no `move`, and with", algorithm=MOVING),
    case(
        filtering(moved(lambda x, tau: dist.Pushforward(jnp.sinh, dist.Normal(x, tau)))),
        "if some noise is normal",
        algorithm=motes.ControlledFilter(),
    ),
    case(
        filtering(PUSHED),
        "Custom(fn) needs a density",
        ["Custom(fn)"],
        algorithm=PF(8, proposal=GUIDE),
    ),
    case(
        filtering(
            moved(lambda x, tau: dist.Gamma(2.0, 1 + x**2), initial=lambda *_: dist.Gamma(2.0, 1.0))
        ),
        "needs normal noise in `transition`",
        ["Laplace()", "FiniteStateFilter()"],
        algorithm=PF(8, proposal=proposals.Laplace()),
    ),
    case(smoothing(AR), "has no smoother", algorithm=motes.BlockFilter(8)),
    case(smoothing(AR), "has a smoother of its own", algorithm=KALMAN, method=smoothers.FFBSm()),
    case(smoothing(SIMULATED), "or a Kalman filter if the noise", method=smoothers.FFBSm()),
    case(smoothing(AR), "smooths only sums. Call", method=smoothers.PaRIS()),
    case(
        smoothing(AR),
        "follows states that this filter's moves",
        algorithm=WINDOW,
        method=smoothers.Genealogy(),
    ),
    case(summing(AR), "walks backwards", method=smoothers.TwoFilter()),
    case(summing(AR), "steers by the whole series", algorithm=motes.ControlledFilter()),
    case(
        summing(AR, lambda x_prev, x, y, step: x**4), "terms that are quadratic", algorithm=KALMAN
    ),
    case(
        score(AR),
        "starts from each particle's own parent",
        ["Backward()"],
        algorithm=WINDOW,
        gradient=gradients.Backward(),
    ),
    case(
        score(AR),
        "which this filter's moves replace. Use the default",
        algorithm=MOVING,
        gradient=gradients.MOP(1.0),
    ),
    case(
        score(AR),
        "which a custom proposal replaces",
        algorithm=PF(8, proposal=GUIDE),
        gradient=gradients.MOP(1.0),
    ),
    case(
        score(SIMULATED),
        "Pass gradient=motes.gradients.MOP(1.0)",
        ["Backward()"],
        gradient=gradients.Backward(),
    ),
    case(second_derivative, "has no second derivative", algorithm=PF(8)),
    case(information, "cannot give a variance along the path", method=smoothers.FixedLag(2)),
    case(
        fitting(WIDE),
        "needs a state that is one number",
        algorithm=PF(8),
        method=estimators.DirectSearch(),
    ),
    case(
        fitting(AR, motes.Panel([Y, Y])), "fits one series", algorithm=PF(8), method=estimators.EM()
    ),
    case(
        fitting(AR),
        "moves parameters along with",
        algorithm=MOVING,
        method=estimators.IteratedFiltering(),
    ),
    case(online, "An online estimator cannot use", method=smoothers.FixedLag(2)),
    case(
        sampling(AR, {"tau": dist.Density(lambda tau: -tau)}),
        "starts from draws of the prior",
        method=samplers.SMC2(),
    ),
    case(
        sampling(AR),
        "cannot run on",
        algorithm=motes.QuasiParticleFilter(8),
        method=samplers.ParticleGibbs(),
    ),
    case(
        sampling(AR), "cannot use the filter's", algorithm=MOVING, method=samplers.ParticleGibbs()
    ),
    case(sampling(SIMULATED), "Use PMMH(paths=True)", method=samplers.ParticleGibbs(backward=True)),
    case(sampling(AR, {"tau": dist.Poisson(3.0)}), "cannot jitter", method=samplers.LiuWest()),
    case(
        sampling(AR),
        "steers by later rows",
        algorithm=motes.ControlledFilter(),
        method=samplers.SMC2(),
    ),
    case(chain(jnp.zeros(2, int)), "moves only real numbers", method=mcmc.MALA()),
    case(
        chain(jnp.zeros(2), mcmc.PseudoMarginal(lambda key, x: -x @ x)),
        "not of an estimate",
        method=mcmc.MALA(),
    ),
]


def with_remedy(arguments, remedy):
    slots = {
        Filter: "algorithm",
        Gradient: "gradient",
        Smoother | Estimator | Sampler | Kernel: "method",
    }
    if isinstance(remedy, Proposal):
        return arguments | {"algorithm": PF(8, proposal=remedy)}
    (slot,) = (name for kind, name in slots.items() if isinstance(remedy, kind))
    return arguments | {slot: remedy}


def traced(call, arguments):
    return jax.eval_shape(lambda: call(**arguments))


@pytest.mark.slow_but("to approximate this model", "has no smoother", "walks backwards")
@pytest.mark.parametrize(("call", "arguments", "words", "unless"), CASES_OF_REFUSAL)
def test_each_method_that_a_refusal_names_takes_the_model(call, arguments, words, unless):
    with pytest.raises((TypeError, ValueError), match=re.escape(words)) as refusal:
        traced(call, arguments)
    remedies = [text for text in NAMED.findall(str(refusal.value)) if text not in unless]
    assert remedies
    for text in remedies:
        traced(call, with_remedy(arguments, eval(text, NAMES)))


def advice_for(model, data, algorithm):
    method = samplers.PMMH()
    return method.advice(_problem(model, {}, data, algorithm, KEY, method))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data"), [(AR, Y), (Outbreak(lambda *_: 0.04), CASES)], ids=["normal", "counts"]
)
def test_the_advice_for_a_stuck_chain_suits_the_model(model, data):
    advice = advice_for(model, data, PF(8))
    assert ("ControlledFilter" in advice) == (model is AR)
    assert "correlation" not in advice_for(model, data, motes.TwoStageFilter(8))

    def call(algorithm, method):
        return motes.posterior(
            model, PRIOR if model is AR else {}, data, algorithm, key=KEY, method=method
        )

    for text in NAMED.findall(advice.partition("Otherwise")[0]):
        traced(call, with_remedy({"algorithm": PF(8), "method": None}, eval(text, NAMES)))


def test_options_that_would_be_ignored_are_refused():
    class Mine(motes.resamplers.Systematic):
        def __call__(self, key, log_weights, num_samples):
            return jnp.zeros(num_samples, int)

    with pytest.raises(TypeError, match="Mine overrides `__call__`"):
        PF(resampler=Mine())
    with pytest.raises(ValueError, match="only one of them"):
        PF(ess_threshold=0.5, trigger=motes.triggers.Entropy())
    with pytest.raises(ValueError, match="only one of them"):
        motes.TemperedFilter(ess_threshold=0.5, temperatures=[0.5, 1])


@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        (blackjax.elliptical_slice, {"mean": 0.0, "cov": 1.0}),
        (blackjax.mgrad_gaussian, {"covariance": 1.0}),
    ],
)
def test_a_kernel_that_adds_a_prior_of_its_own_is_refused(algorithm, settings):
    with pytest.raises(TypeError, match=r"prior of its own.*blackjax\.nuts"):
        mcmc.BlackJAX(algorithm, **settings)


def test_a_partly_missing_row_names_the_entry_and_what_its_law_needs(key):
    class Summed:
        def log_prob(self, y):
            return jnp.sum(-jnp.abs(y) - jnp.log(2))

    class Entrywise:
        def sample(self, key):
            return jax.random.laplace(key, (2,))

        def log_prob(self, y):
            return -jnp.abs(y) - jnp.log(2)

    def value(law):
        model = observed(lambda x, sigma: dist.Joint({"a": dist.Dirac(1.0), "b": law}))
        data = {"a": [1.0], "b": [[0.5, np.nan]]}
        return motes.log_likelihood(model, data, PF(2), key=key)

    with pytest.raises(ValueError, match=r"entry \['b'\], and the Summed.*`sample`.*term for each"):
        value(Summed())
    assert value(Entrywise()) == pytest.approx(-0.5 - np.log(2))
