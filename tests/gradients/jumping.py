"""Models with jumps, and models that only look as if they had one."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy import special, stats
from jax.scipy.linalg import expm

import motes
from motes import distributions as dist
from motes.dynamics import EulerMaruyama, SubSteps


class Shifted(motes.Model):
    """The base of every model here, whose one parameter moves the state."""

    a: jax.Array = motes.param(default=0.3)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.5 * x + self.a, 0.6)

    def observation(self, x, step):
        return dist.Normal(x, 0.7)


def like(base=Shifted, **methods):
    return type(base)("Variant", (base,), methods)()


def simulated(mean):
    """A transition with no density, about `mean(x, a)`."""
    return lambda self, x, step: dist.Pushforward(
        lambda noise: mean(x, self.a) + noise, dist.Normal(0.0, 0.6)
    )


def drawn(fn):
    """A model whose next state is `fn(key, x, a)`."""
    return like(transition=lambda self, x, step: dist.Simulator(lambda key: fn(key, x, self.a)))


def in_transition(fn):
    return like(transition=simulated(lambda x, a: 0.5 * x + a + fn(x)))


def in_observation(fn):
    return like(
        transition=simulated(lambda x, a: 0.5 * x + a),
        observation=lambda self, x, step: dist.Normal(0.3 * x + fn(x), 0.7),
    )


def two_levels(x):
    return jnp.where(x > 0, 0.3 * x + 1, 0.3 * x - 1)


class Threshold(Shifted):
    """The observation jumps in the state, and the transition has a density."""

    def observation(self, x, step):
        return dist.Normal(two_levels(x), 0.7)


class Lagged(Threshold):
    """The same law, whose unused lag leaves the transition with no density."""

    def initial(self, step):
        return dist.Joint({"x": super().initial(step), "lag": dist.Dirac(0.0)})

    def transition(self, x, step):
        return dist.Joint({"x": super().transition(x["x"], step), "lag": dist.Dirac(x["x"])})

    def observation(self, x, step):
        return super().observation(x["x"], step)


class SwitchingDrift(Shifted):
    def transition(self, x, step):
        def drift(x, step):
            return jnp.where(x > 0, self.a - x - 1, self.a - x + 1)

        return EulerMaruyama(drift, lambda x, step: 0.6, x, step, num_steps=4)


class Wrapped(Shifted):
    def transition(self, x, step):
        return dist.Simulator(lambda key: (x + self.a + 0.3 * jax.random.normal(key)) % 2)


class Bumped(Shifted):
    def transition(self, x, step):
        def moved(key):
            first, second = jax.random.split(key)
            smooth = 0.5 * x + self.a + 0.6 * jax.random.normal(first)
            return jnp.where(jax.random.uniform(second) < self.a, smooth + 1, smooth)

        return dist.Simulator(moved)


class CutNormal(eqx.Module):
    """A user's own normal law of unit scale, conditioned to lie above `cut`."""

    loc: jax.Array
    cut: jax.Array

    def sample(self, key):
        tail = special.ndtr(self.loc - self.cut) * jax.random.uniform(key, minval=1e-7)
        return self.loc - special.ndtri(tail)

    def log_prob(self, value):
        inside = stats.norm.logpdf(value, self.loc) - special.log_ndtr(self.loc - self.cut)
        return jnp.where(value > self.cut, inside, -jnp.inf)


class CutTransition(Shifted):
    def transition(self, x, step):
        return CutNormal(0.5 * x, self.a)


class CutInitial(Shifted):
    def initial(self, step):
        return CutNormal(0.0, self.a)


class CutObservation(Shifted):
    def observation(self, x, step):
        return CutNormal(x, self.a - 4)


class Contaminated(Shifted):
    """The share `a` of the observations are outliers."""

    def transition(self, x, step):
        return dist.Normal(0.5 * x, 0.6)

    def observation(self, x, step):
        parts = [dist.Normal(x, 0.7), dist.Normal(x + 0.5, 0.9)]
        return dist.Mixture(parts, probs=jnp.stack([1 - self.a, self.a]))


@jax.custom_vjp
def fixed_point(x):
    """The solution of z = cos(z) / 2 + x."""

    def goes_on(z):
        return jnp.abs(z - jnp.cos(z) / 2 - x) > 1e-5

    return lax.while_loop(goes_on, lambda z: jnp.cos(z) / 2 + x, x)


fixed_point.defvjp(lambda x: (fixed_point(x),) * 2, lambda z, g: (g / (1 + jnp.sin(z) / 2),))


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda primals, tangents: (jnp.round(*primals), *tangents))


def _matrix(x):
    return 2 * jnp.eye(4) + jnp.cos(x * jnp.outer(jnp.arange(4.0), jnp.arange(4.0))) / 3


def _guarded(fn, x):
    return jnp.where(x > 0, fn(jnp.where(x > 0, x, 1)), 0)


def _by_hand(x):
    right = jnp.clip(jnp.searchsorted(KNOTS, x), 1, 3)
    share = (x - KNOTS[right - 1]) / (KNOTS[right] - KNOTS[right - 1])
    return TABLE[right - 1] + share * (TABLE[right] - TABLE[right - 1])


KNOTS, TABLE = jnp.array([-1.0, 0.0, 0.5, 2.0]), jnp.array([0.3, -0.2, 0.9, 0.1])

JUMPS = {
    "where": lambda x: jnp.where(x > 0, x + 1, x),
    "small": lambda x: jnp.where(x > 0.5, x + 0.01, x),
    "far": lambda x: jnp.where(x > 5000, 0.9 * x, x),
    "window": lambda x: jnp.where(jnp.abs(x - 3) < 0.05, x + 1, x),
    "cond": lambda x: lax.cond(x > 0, lambda: x + 1, lambda: x),
    "switch": lambda x: lax.switch(x.astype(int), [lambda: x, lambda: x + 1]),
    "select": lambda x: jnp.select([x < -1, x < 1], [x, 2 * x + 1], x),
    "mask": lambda x: x * (x > 1),
    "heaviside": lambda x: jnp.heaviside(x, 0.5),
    "sign": lambda x: x * x + jnp.sign(x),
    "copysign": lambda x: jnp.copysign(1 + x * x, x),
    "over abs": lambda x: x / jnp.abs(x),
    "floor": lambda x: x - jnp.floor(x),
    "fine rounding": lambda x: jnp.round(x, 3),
    "argmax": lambda x: (x * TABLE)[jnp.argmax(-jnp.abs(KNOTS - x))],
    "table": lambda x: x * TABLE[jnp.digitize(x, KNOTS[1:])],
    "mod": lambda x: x % 2,
    "angle": lambda x: jnp.arctan2(jnp.sin(x), jnp.cos(x)),
    "arctan": lambda x: jnp.arctan(1 / x),
    "in a scan": lambda x: lax.fori_loop(0, 3, lambda _, z: jnp.where(z > 0, z - 1, z / 2), x),
    "interp with an end": lambda x: jnp.interp(x, KNOTS, TABLE, left=5.0),
    "guard that does not meet": lambda x: _guarded(lambda z: 1 + jnp.sqrt(z), x),
    "straight through": straight_through,
}
"""Functions that jump."""

CONTINUOUS = {
    "kink": lambda x: jnp.where(x > 1, 2 * x - 1, x),
    "relu": lambda x: jax.nn.relu(x) + jax.nn.leaky_relu(x) + jax.nn.elu(x) + jax.nn.hard_tanh(x),
    "mask": lambda x: x * (x > 0),
    "cond": lambda x: lax.cond(x > 0, lambda: x, lambda: jnp.expm1(x)),
    "softplus": lambda x: jnp.where(x > 20, x, jnp.log1p(jnp.exp(x))) + jax.nn.softplus(x),
    "saturating": lambda x: jnp.where(x > 0, jnp.tanh(50 * x), 0),
    "distant kink": lambda x: jnp.where(x > 5000, 3 * x - 15000, 0),
    "huber": lambda x: jnp.where(jnp.abs(x) < 1, x * x / 2, jnp.abs(x) - 0.5),
    "signed root": lambda x: jnp.sign(x) * jnp.sqrt(jnp.abs(x)),
    "guarded log": lambda x: _guarded(lambda z: z * jnp.log(z), x),
    "guarded positive": lambda x: _guarded(jnp.log, jnp.exp(x)),
    "guarded point": lambda x: jnp.where(x == 0, 1, jnp.sin(x) / jnp.where(x == 0, 1, x)),
    "periodic": lambda x: jnp.sin(x % (2 * jnp.pi)),
    "interpolation": _by_hand,
    "interp": lambda x: jnp.interp(x, KNOTS, TABLE * x),
    "expm": lambda x: expm(-_matrix(x))[0, 1],
    "odeint": lambda x: odeint(lambda z, t: -jnp.tanh(z), x, jnp.array([0.0, 1.0]))[1],
    "det": lambda x: jnp.linalg.det(_matrix(x)) + jnp.linalg.slogdet(_matrix(x))[1],
    "solve": lambda x: jnp.linalg.solve(_matrix(x), TABLE)[0] + jnp.linalg.inv(_matrix(x))[0, 0],
    "factors": lambda x: jnp.linalg.cholesky(_matrix(x))[1, 0] + jnp.linalg.eigh(_matrix(x))[0][0],
    "sort": lambda x: jnp.sort(x * TABLE + KNOTS)[1] + jnp.median(x * TABLE) + jnp.clip(x, 0, 1),
    "gamma": lambda x: special.gamma(1 + x * x) + special.betaln(1 + x * x, 2.0),
    "normal": lambda x: special.ndtri(special.expit(x)) + stats.norm.logcdf(x) + stats.norm.cdf(x),
    "logsumexp": lambda x: special.logsumexp(x * TABLE) + special.xlogy(x * x, 2 + x * x),
    "while": fixed_point,
    "our density": lambda x: dist.StudentT(4.0, x, 1.0).log_prob(0.3),
    "our counts": lambda x: dist.NegativeBinomial(jnp.exp(x), 3.0).log_prob(2),
}
"""Functions that do not, although their programs compare or round."""


def _with_noise(key, x, a):
    return 0.5 * x + a + jax.random.normal(jax.random.fold_in(key, 1))


def _in_sub_steps(fn):
    def transition(self, x, step):
        return SubSteps(
            lambda x, step: dist.Normal(x + step.dt * (self.a + fn(x)), 0.3), x, step, step_size=0.1
        )

    return like(transition=transition)


BIASED = {
    "lagged": (Lagged(), "a comparison in `observation`, by way of the state"),
    "drift": (SwitchingDrift(), "a comparison in `transition`"),
    "wrapped": (Wrapped(), "a remainder in `transition`"),
    "bumped": (Bumped(), "a comparison in `transition`"),
    "cut observation": (CutObservation(), "a comparison in `observation`"),
    "sub-steps": (_in_sub_steps(jnp.sign), "a sign in `transition`"),
    "threshold parameter": (
        like(transition=lambda s, x, step: dist.Normal(jnp.where(x > s.a, s.a, 0.5 * x), 0.6)),
        "a comparison in `transition`",
    ),
    "initial": (
        like(
            initial=lambda s, step: dist.Pushforward(lambda e: (e + s.a) % 1, dist.Normal(0.0, 1.0))
        ),
        "in `initial`",
    ),
    "our count in a simulator": (
        drawn(lambda key, x, a: _with_noise(key, x, a) + dist.Poisson(a * a).sample(key)),
        "a discrete draw inside a Simulator",
    ),
    "our mixture in a simulator": (
        drawn(
            lambda key, x, a: dist.Mixture(
                [dist.Normal(x, 1.0), dist.Normal(a, 1.0)], logits=jnp.stack([a, 0.0])
            ).sample(key)
        ),
        "a discrete draw inside a Simulator",
    ),
    "categorical": (
        drawn(lambda key, x, a: _with_noise(key, x, a) + jax.random.categorical(key, a * TABLE)),
        "an argmax",
    ),
    "our edge in a density": (
        like(
            observation=lambda s, x, step: dist.Density(
                lambda y: dist.Gamma(1.0, jnp.exp(x)).log_prob(y - s.a)
            )
        ),
        "a comparison in `observation`",
    ),
    "angle seen on a line": (
        like(
            transition=lambda s, x, step: dist.Pushforward(
                lambda angle: angle, dist.WrappedNormal(x + s.a, 0.5)
            )
        ),
        "a rounding in `transition`",
    ),
    "rate of a count": (
        like(
            transition=lambda s, x, step: dist.Pushforward(
                lambda count: 0.5 * x + s.a + count, dist.Poisson(jnp.where(x > 0, 1.0, 2.0))
            )
        ),
        "a comparison in `transition`",
    ),
}
"""Models whose default gradient is biased, each with the cause that its warning must give."""

UNBIASED = {
    "threshold with a density": Threshold(),
    "cut transition": CutTransition(),
    "cut initial": CutInitial(),
    "kink in sub-steps": _in_sub_steps(lambda x: jnp.where(x > 0, -x, -2 * x)),
    "time": like(
        transition=lambda s, x, step: simulated(
            lambda x, a: jnp.where((step.time % 7 < 2) & (step.index > 3), a, x - a)
        )(s, x, step)
    ),
    "angle seen on a circle": like(
        transition=lambda s, x, step: dist.Simulator(
            lambda key: (x + s.a + jax.random.normal(key)) % (2 * jnp.pi)
        ),
        observation=lambda s, x, step: dist.WrappedNormal(x, 0.5),
    ),
    "guard on a positive state": like(
        initial=lambda s, step: dist.LogNormal(0.0, 1.0),
        transition=lambda s, x, step: dist.Pushforward(
            lambda noise: jnp.sqrt(x) * noise, dist.LogNormal(s.a, 0.3)
        ),
        observation=lambda s, x, step: dist.Normal(_guarded(jnp.log, x), 0.7),
    ),
    "kink in the rate of a count": like(
        transition=lambda s, x, step: dist.Pushforward(
            lambda count: 0.5 * x + s.a + count, dist.Poisson(jnp.where(x > 0, 1 + x, 1.0))
        )
    ),
    "density that falls to 0": like(
        transition=simulated(lambda x, a: 0.5 * x + a),
        observation=lambda s, x, step: dist.Density(
            lambda y: dist.Gamma(3.0, 1.0).log_prob(y - x + 5)
        ),
    ),
    "our draws in a simulator": drawn(
        lambda key, x, a: (
            dist.StudentT(3 + a * a, x / 2, 1.0).sample(key)
            + dist.Gamma(jnp.exp(a), 1.0).sample(key)
            + dist.MultivariateNormal(jnp.zeros(4), _matrix(a)).sample(key)[1]
        )
    ),
    "JAX's draws": drawn(
        lambda key, x, a: (
            jax.random.gamma(key, jnp.exp(a))
            + jax.random.beta(key, jnp.exp(a), 2.0)
            + jax.random.truncated_normal(key, x - 1, x + 1)
        )
    ),
}
"""Models whose default gradient is right."""
