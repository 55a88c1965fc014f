"""An implementation of each slot as a user would write it, from public names alone."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

import motes
from motes import extend


class Logistic(extend.Distribution):
    loc: jax.Array
    scale: jax.Array

    def sample(self, key):
        return self.loc + self.scale * jax.random.logistic(key)

    def log_prob(self, value):
        return jax.scipy.stats.logistic.logpdf(value, self.loc, self.scale)


class Strata(extend.Resampler):
    def choose(self, key, expected, num_samples):
        points = (jnp.arange(num_samples) + jax.random.uniform(key, (num_samples,))) / num_samples
        edges = jnp.cumsum(expected)
        return jnp.searchsorted(edges / edges[-1], jnp.clip(points, 1e-7, 1 - 1e-7))


class LargestWeight(extend.Trigger):
    def is_due(self, weights):
        return weights.expected_offspring().max() > 2


class OneDraw(extend.Lookahead):
    """The root of the observation's density at a trial draw from each parent."""

    def log_weights(self, model, proposal, key, cloud, row):
        def one(x):
            return extend.log_observation(
                model, extend.predict(model, key, x, row)[0], row.y, row.step
            )

        return jax.vmap(one)(cloud.particles) / 2


class _BetterOfTwo(extend.BatchedFeynmanKac):
    """Two draws from the transition, of which the observation chooses one."""

    model: motes.Model

    def move(self, keys, parents, row):
        def draw(key, parent):
            x, _ = extend.predict(self.model, key, parent, row)
            return x, extend.log_observation(self.model, x, row.y, row.step)

        def one(key, parent):
            keys = jax.random.split(key, 3)
            x, log_g = jax.vmap(draw, (0, None))(keys[:2], parent)
            second = jax.random.uniform(keys[2]) < jax.nn.sigmoid(log_g[1] - log_g[0])
            return jnp.where(second, x[1], x[0]), jnp.logaddexp(*log_g) - jnp.log(2)

        return extend.Move.of(*jax.vmap(one)(keys, parents))


class BetterOfTwo(extend.Proposal):
    def feynman_kac(self, model):
        return _BetterOfTwo(model)


class _Leaning(_BetterOfTwo):
    def look_ahead(self, key, cloud, row):
        return 0.3 * cloud.particles


class LeaningFilter(extend.FeynmanKacFilter):
    """It favours large parents, at missing rows too."""

    num_particles: int
    resampler: extend.Resampler = Strata()
    trigger: extend.Trigger = LargestWeight()

    def feynman_kac(self, model, key, cloud, row):
        return _Leaning(model)


class Bootstrap(extend.Filter):
    """The whole particle filter, with no use of the particle step."""

    size: int
    smoothing: ClassVar = "ffbsm"

    @property
    def cloud_size(self):
        return self.size

    def init(self, model, timeline, key):
        x = jax.vmap(model.initial(timeline.opening()).sample)(jax.random.split(key, self.size))
        return extend.StepResult(extend.Cloud.of(x, jnp.zeros(self.size)))

    def step(self, model, key, belief, row):
        keys = jax.random.split(key, self.size + 1)
        parents = belief.particles[
            Strata().choose(keys[0], belief.weights.expected_offspring(), self.size)
        ]
        x, _ = jax.vmap(lambda key, x: extend.predict(model, key, x, row))(keys[1:], parents)
        log_g = jax.vmap(lambda x: extend.log_observation(model, x, row.y, row.step))(x)
        increment = jax.nn.logsumexp(log_g) - jnp.log(self.size)
        return extend.StepResult(extend.Cloud.of(x, log_g), increment)


class Normal(NamedTuple):
    mean: jax.Array
    variance: jax.Array

    def moments(self):
        return self.mean, self.variance

    def draw(self, key, count):
        return self.mean + jnp.sqrt(self.variance) * jax.random.normal(key, (count,))


class ScalarKalman(extend.Filter):
    """The Kalman filter for one number, from the derivatives of the log-densities."""

    is_random: ClassVar[bool] = False

    def init(self, model, timeline, key):
        law = model.initial(timeline.opening())
        return extend.StepResult(Normal(law.loc, law.scale**2))

    def step(self, model, key, belief, row):
        law = model.transition(belief.mean, row.step)
        slope = jax.grad(lambda x: model.transition(x, row.step).loc)(belief.mean)
        mean = jnp.where(row.moves, law.loc, belief.mean)
        variance = jnp.where(row.moves, slope**2 * belief.variance + law.scale**2, belief.variance)

        def log_g(x):
            return extend.log_observation(model, x, row.y, row.step)

        score, new_variance = jax.grad(log_g)(mean), 1 / (1 / variance - jax.hessian(log_g)(mean))
        increment = log_g(mean) + (score**2 * new_variance + jnp.log(new_variance / variance)) / 2
        posterior = Normal(mean + new_variance * score, new_variance)
        return extend.StepResult(posterior, increment, detail=(Normal(mean, variance), slope))


class ScalarRTS(extend.BackwardSmoother):
    needs_particles: ClassVar[bool] = False

    def init_backward(self, call, belief):
        return belief

    def backward_step(self, call, estimate, record, row):
        (predicted, slope), before = record.detail, record.before
        gain = before.variance * slope / predicted.variance
        mean = before.mean + gain * (estimate.mean - predicted.mean)
        return Normal(
            mean, before.variance + gain**2 * (estimate.variance - predicted.variance)
        ), True

    def describe(self, call, estimate):
        return extend.Marginals(estimate.mean, estimate.variance)


def _log_backward(model, cloud, x, step):
    log_f = jax.vmap(lambda parent: model.transition(parent, step).log_prob(x))(cloud.particles)
    return cloud.weights.log + log_f


class GumbelPaths(extend.PathSmoother):
    num_paths: int | None = None

    def backward_step(self, call, estimate, record, row):
        cloud = record.before
        logits = jax.vmap(lambda x: _log_backward(call.model, cloud, x, row.step))(estimate.states)
        indices = jax.random.categorical(call.backward_key(row), logits).astype(jnp.int32)
        return extend.Paths(indices, cloud.particles[indices]), ~jnp.isnan(logits).any()


class AllPairs(extend.ForwardSmoother):
    def forward_step(self, call, statistics, before, outcome, row, extend):
        def tau(x):
            weights = jax.nn.softmax(_log_backward(call.model, before, x, row.step))
            terms = jax.vmap(extend, (0, 0, None))(statistics, before.particles, x)
            return jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1), terms)

        return jax.vmap(tau)(outcome.belief.particles), True


class KeptDerivative(extend.Relaxation):
    uses_resampler: ClassVar[bool] = True

    def resample(self, resampler, key, cloud):
        expected = cloud.weights.expected_offspring()
        ancestors = resampler.choose(key, jax.lax.stop_gradient(expected), len(expected))
        log_w = cloud.weights.log_normalized()[ancestors]
        log_w -= jax.lax.stop_gradient(log_w)
        return extend.Selection(cloud.particles[ancestors], log_w - log_w.mean(), ancestors)


class AlongPaths(extend.SurrogateGradient):
    """Fisher's identity on the paths that `smooth` draws, for a series with no times or inputs."""

    def surrogate(self, model, data, algorithm, key):
        paths = motes.smooth(jax.lax.stop_gradient(model), data, algorithm, key=key).paths

        def log_joint(x):
            log_f = jax.vmap(lambda a, b: model.transition(a, None).log_prob(b))(x[:-1], x[1:])
            log_g = jax.vmap(lambda x, y: extend.log_observation(model, x, y, None))(
                x, data.observations
            )
            return model.initial(None).log_prob(x[0]) + log_f.sum() + log_g.sum()

        return jax.vmap(log_joint)(paths).mean()


class Adam(extend.IterativeEstimator):
    num_steps: int = 200

    @property
    def optimizer(self):
        return optax.adam(optax.cosine_decay_schedule(0.2, self.num_steps))

    def init(self, point):
        return point, self.optimizer.init(point)

    def step(self, objective, key, state):
        value, score = jax.value_and_grad(objective.log_likelihood)(state[0], key)
        change, moments = self.optimizer.update(-score, state[1])
        return (state[0] + change, moments), state[0] + change, value


def _uniform_step(key, point, target, width):
    x, unravel = ravel_pytree(point.position)
    proposed = unravel(x + width * jax.random.uniform(key, x.shape, minval=-1))
    return extend.accept(key, point, target.at(key, proposed), 0.0)


class UniformWalk(extend.Kernel):
    width: float = 1.5

    def step(self, key, point, target, preconditioner, adapted):
        return _uniform_step(key, point, target, self.width)


class SharedWidth(extend.PopulationMCMC):
    """Uniform steps, whose width the chains tune together."""

    num_samples: int = 3000
    num_chains: int = 4
    num_warmup: int = 300

    def init(self, points):
        return jnp.zeros(())

    def step(self, keys, points, target, tuning):
        return jax.vmap(lambda key, point: _uniform_step(key, point, target, jnp.exp(tuning)))(
            keys, points
        )

    def adapt(self, tuning, points, info):
        return tuning + 0.1 * (info.acceptance.mean() - 0.3)
