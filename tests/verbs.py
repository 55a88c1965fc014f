"""A call of every verb with every strategy, on a tiny model and a cloud of any size."""

import jax
import jax.numpy as jnp
import numpy as np

import motes
from motes import distributions as dist
from motes import (
    estimators,
    gradients,
    lookaheads,
    mcmc,
    montecarlo,
    proposals,
    rare,
    resamplers,
    samplers,
    smoothers,
)
from tests.models import series, switching
from tests.samplers.conjugate import PRIOR, Noisy, draw, statistics

Y = series(5, gaps=[2])
PF = motes.ParticleFilter
NORMAL = dist.Normal(0.0, 1.0)


class Walk(motes.FeynmanKac):
    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, t):
        return dist.Normal(x, 1.0)

    def log_potential(self, x_prev, x, t):
        return -(x**2)


class Sum(rare.Process):
    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, t):
        return dist.Normal(x, 1.0)


class Diffusion(Noisy):
    def transition(self, x, step):
        drift, diffusion = lambda x, step: -self.rho * x, lambda x, step: self.q
        return motes.dynamics.EulerMaruyama(drift, diffusion, x, step, step_size=0.5)


class Stepped(Noisy):
    def transition(self, x, step):
        return motes.dynamics.SubSteps(super().transition, x, step, num_steps=2)


def product(x_prev, x, y, step):
    return x_prev * x


def log_density(values):
    return -(values["q"] ** 2)


def filtering(algorithm, model=Noisy, data=Y, **options):
    return lambda n, key: motes.filter(model(), data, algorithm(n), key=key, **options)


def bootstrap(**options):
    return filtering(lambda n: PF(n, **options))


def score(gradient=None, model=Noisy, data=Y, algorithm=PF):
    differentiated = jax.value_and_grad(motes.log_likelihood)
    return lambda n, key: differentiated(model(), data, algorithm(n), key=key, gradient=gradient)


def smoothing(method, algorithm=PF):
    return lambda n, key: motes.smooth(Noisy(), Y, algorithm(n), key=key, method=method(n))


def summing(method):
    return lambda n, key: motes.smooth_sum(product, Noisy(), Y, PF(n), key=key, method=method)


def fitting(method):
    return lambda n, key: motes.fit(Noisy(), Y, PF(n), key=key, method=method, fixed=("h", "rho"))


def sampling(method, algorithm=PF):
    def run(n, key):
        return motes.posterior(Noisy(), PRIOR, Y, algorithm(n), key=key, method=method(n))

    return run


def tempering(**options):
    def run(n, key):
        prior = {"q": PRIOR["q"]}
        return motes.temper(prior, log_density, num_particles=n, key=key, max_stages=9, **options)

    return run


def forecasting(n, key):
    state = motes.filter(Noisy(), Y, PF(8), key=key).state
    return motes.forecast(Noisy(), state, 3, key=key, num_samples=n)


COUNTS = motes.Data(np.array([3, 5, 4]), start=-1)
PANEL = motes.Panel([Y, Y[:3]])
EVERYTHING = motes.Save(
    particles=True, ancestors=True, quantiles=True, residuals=True, monte_carlo_variance=True
)

WITH_A_CLOUD = {
    "filter, saving everything": filtering(PF, save=EVERYTHING),
    "filter, stratified": bootstrap(resampler=resamplers.Stratified()),
    "filter, multinomial": bootstrap(resampler=resamplers.Multinomial()),
    "filter, residual": bootstrap(resampler=resamplers.Residual()),
    "filter, ssp": bootstrap(resampler=resamplers.SSP()),
    "filter, adapted": bootstrap(proposal=proposals.Laplace(5), lookahead=lookaheads.Predictive()),
    "filter, unscented": bootstrap(
        proposal=proposals.Unscented(), lookahead=lookaheads.MultiStep(2)
    ),
    "filter, extended": bootstrap(
        proposal=proposals.Extended(), lookahead=lookaheads.OptimalAllocation(lambda x: x)
    ),
    "filter, moved": bootstrap(move=mcmc.Window(mcmc.MALA(), 2, num_moves=1)),
    "filter, tempered": filtering(motes.TemperedFilter),
    "filter, two-stage": filtering(motes.TwoStageFilter),
    "filter, quasi in four dimensions": filtering(
        motes.QuasiParticleFilter, motes.models.BearingsOnly
    ),
    "filter, controlled": filtering(motes.ControlledFilter),
    "filter, rao-blackwellized": filtering(motes.RaoBlackwellizedFilter, switching),
    "filter, ensemble": filtering(motes.EnsembleKalmanFilter),
    "filter, euler-maruyama": filtering(PF, Diffusion),
    "filter, euler-multinomial": filtering(PF, motes.models.SIR, COUNTS),
    "filter, gillespie": filtering(PF, lambda: motes.models.JumpSIR(population=50), COUNTS),
    "forecast": forecasting,
    "log_likelihood": lambda n, key: motes.log_likelihood(Noisy(), Y, PF(n), key=key),
    "score, backward": score(gradients.Backward()),
    "score, marginal": score(gradients.Marginal()),
    "score, path": score(gradients.Path()),
    "score, mop through sub-steps": score(gradients.MOP(0.9), Stepped),
    "score, soft": score(gradients.Soft()),
    "score, transport": score(gradients.OptimalTransport()),
    "score, continuous": score(gradients.Continuous()),
    "score, panel": score(data=PANEL),
    "smooth, genealogy": smoothing(lambda n: smoothers.Genealogy()),
    "smooth, fixed lag": smoothing(lambda n: smoothers.FixedLag(2)),
    "smooth, metropolis": smoothing(lambda n: smoothers.BackwardSampling()),
    "smooth, exact draws": smoothing(lambda n: smoothers.BackwardSampling(exact=True)),
    "smooth, ffbsm": smoothing(lambda n: smoothers.FFBSm()),
    "smooth, two-filter": smoothing(lambda n: smoothers.TwoFilter()),
    "smooth, kalman paths": smoothing(smoothers.BackwardSampling, lambda n: motes.KalmanFilter()),
    "smooth_sum, genealogy": summing(smoothers.Genealogy()),
    "smooth_sum, fixed lag": summing(smoothers.FixedLag(2)),
    "smooth_sum, ffbsm": summing(smoothers.FFBSm()),
    "smooth_sum, paris": summing(smoothers.PaRIS()),
    "smc": lambda n, key: motes.smc(Walk(), 3, num_particles=n, key=key),
    "fit, gradient ascent": fitting(estimators.GradientAscent()),
    "fit, em": fitting(estimators.EM(num_steps=20)),
    "fit, online em": fitting(estimators.OnlineEM(burn_in=1)),
    "fit, recursive": fitting(estimators.RecursiveML(burn_in=1)),
    "fit, iterated filtering": fitting(estimators.IteratedFiltering(20)),
    "fit, direct search": fitting(estimators.DirectSearch(20)),
    "posterior, pmmh": sampling(lambda n: samplers.PMMH(10, 2)),
    "posterior, gibbs": sampling(lambda n: samplers.ParticleGibbs(10, 2)),
    "posterior, smc2": sampling(lambda n: samplers.SMC2(20, max_particles=n)),
    "posterior, ibis": sampling(samplers.SMC2, lambda n: motes.KalmanFilter()),
    "posterior, liu-west": sampling(lambda n: samplers.LiuWest()),
    "posterior, learning": sampling(lambda n: samplers.ParticleLearning(statistics, draw)),
    "posterior, practical": sampling(lambda n: samplers.PracticalFilter(statistics, draw, 2)),
    "temper": tempering(),
    "temper, waste-free": tempering(waste_free=True),
    "mcmc.sample": lambda n, key: mcmc.sample(
        log_density, {"q": jnp.ones(())}, key=key, num_samples=10, num_chains=n, num_warmup=10
    ),
    "tilting": lambda n, key: rare.tilting(
        Sum(), lambda x: x > 3, lambda x, t: x, num_steps=3, num_particles=n, key=key
    ),
    "splitting": lambda n, key: rare.splitting(
        NORMAL, lambda x: x, 3.0, num_particles=n, key=key, max_stages=9
    ),
    "splitting, paths": lambda n, key: rare.splitting(
        Sum(), lambda x, t: x, 3.0, num_steps=3, num_particles=n, key=key, max_stages=9
    ),
    "importance": lambda n, key: montecarlo.importance(
        jnp.sin, NORMAL.log_prob, NORMAL, num_samples=n, key=key
    ),
    "rejection": lambda n, key: montecarlo.rejection(
        NORMAL.log_prob, NORMAL, 0.0, num_samples=n, key=key
    ),
    "inversion": lambda n, key: montecarlo.inverse_cdf(jax.nn.sigmoid, num_samples=n, key=key),
    "information": lambda n, key: motes.observed_information(Noisy(), Y, PF(n), key=key),
    "batch": lambda n, key: motes.batch(lambda key: bootstrap()(n, key))(jax.random.split(key, 3)),
}
"""Each is a function of the cloud's size and a key."""
