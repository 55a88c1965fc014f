"""Compartments and reaction networks, against enumeration and the matrix exponential."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import motes
from motes import distributions as dist
from motes.dynamics import Covariates, EulerMultinomial, Gillespie, SubSteps
from motes.models import SEIR, SIR, JumpSIR, LotkaVolterra
from tests.dynamics.tools import assert_frequencies, assert_within_error, draws, gap

SIZE = 6
STATES = [(s, i) for s in range(SIZE + 1) for i in range(SIZE + 1 - s)]
TIMES, Y = np.array([0.5, 1.5, 2.0, 3.0]), np.array([1, 2, np.nan, 1])
DATA, POINT = motes.Data(Y, TIMES, start=0), np.array([2.0, 0.6, 0.7])


def jump_matrix(infection, recovery, dt):
    rates = np.zeros((len(STATES),) * 2)
    for row, (s, i) in enumerate(STATES):
        for target, rate in (
            ((s - 1, i + 1), infection * s * i / SIZE),
            ((s, i - 1), recovery * i),
        ):
            if rate:
                rates[row, STATES.index(target)] = rate
    return linalg.expm((rates - np.diag(rates.sum(1))) * dt)


def euler_matrix(infection, recovery, dt):
    chances = np.zeros((len(STATES),) * 2)
    for row, (s, i) in enumerate(STATES):
        for ill, well in itertools.product(range(s + 1), range(i + 1)):
            chance = stats.binom.pmf(ill, s, -np.expm1(-infection * i / SIZE / 4))
            chance *= stats.binom.pmf(well, i, -np.expm1(-recovery / 4))
            chances[row, STATES.index((s - ill, i + ill - well))] += chance
    return np.linalg.matrix_power(chances, round(4 * dt))


def enumerated(matrix, point):
    mass = np.eye(len(STATES))[STATES.index((4, 2))]
    for dt, y in zip(np.diff(TIMES, prepend=0), Y, strict=True):
        mass = mass @ matrix(*point[:2], dt)
        mass *= 1 if np.isnan(y) else stats.binom.pmf(y, [i for _, i in STATES], point[2])
    return np.log(mass.sum())


class Stepped(motes.Model):
    infection: jax.Array = motes.param(motes.Positive())
    recovery: jax.Array = motes.param(motes.Positive())
    reporting: jax.Array = motes.param(motes.Interval(0, 1))

    def initial(self, step):
        return dist.Dirac({"S": 4, "I": 2})

    def transition(self, x, step):
        def rates(x, step):
            return {("S", "I"): self.infection * x["I"] / SIZE, ("I", None): self.recovery}

        return EulerMultinomial(rates, x, step, step_size=0.25)

    def observation(self, x, step):
        return dist.Binomial(x["I"], self.reporting)


class ByHand(Stepped):
    def moves(self, x, step):
        ill = dist.Binomial(x["S"], -jnp.expm1(-self.infection * x["I"] / SIZE * step.dt))
        well = dist.Binomial(x["I"], -jnp.expm1(-self.recovery * step.dt))
        return dist.Pushforward(
            lambda n: {"S": x["S"] - n[0], "I": x["I"] + n[0] - n[1]}, dist.Joint((ill, well))
        )

    def transition(self, x, step):
        return SubSteps(self.moves, x, step, step_size=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "matrix"),
    [
        (Stepped(*POINT), euler_matrix),
        (ByHand(*POINT), euler_matrix),
        (JumpSIR(*POINT, population=SIZE, infected=2), jump_matrix),
    ],
    ids=["compartments", "sub-steps", "jumps"],
)
def test_the_likelihood_and_its_gradient_match_enumeration(model, matrix):
    def run(key):
        pf = motes.ParticleFilter(4000)
        return jax.value_and_grad(motes.log_likelihood)(model, DATA, pf, key=key)

    values, scores = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 256))
    assert_within_error(values, enumerated(matrix, POINT), most=0.005)
    for found, shift in zip(jax.tree.leaves(scores), 1e-5 * np.eye(3), strict=True):
        exact = (enumerated(matrix, POINT + shift) - enumerated(matrix, POINT - shift)) / 2e-5
        assert_within_error(found, exact, most=0.015)


@pytest.mark.slow_but("float32")
def test_gillespie_matches_the_matrix_exponential(precision):
    model = JumpSIR(*POINT, population=SIZE, infected=2)
    found = draws(model.transition({"S": 4, "I": 2, "R": 0}, gap(1.3)), 1_000_000)
    assert np.all(found["S"] + found["I"] + found["R"] == SIZE)
    counts = [np.sum((found["S"] == s) & (found["I"] == i)) for s, i in STATES]
    assert_frequencies(counts, jump_matrix(*POINT[:2], 1.3)[STATES.index((4, 2))])


@pytest.mark.slow
def test_gillespies_clock_does_not_drift_over_many_events():
    law = Gillespie(lambda x: [(2e6, {"n": 1})], {"n": 0}, gap(1.5), max_events=10**7)
    assert_within_error(draws(law, 16)["n"], 3e6, most=700)


@pytest.mark.slow
def test_gillespie_in_sub_steps_follows_a_changing_rate():
    rate = Covariates([0.0, 20.0], [0, 2])

    def arrivals(x, step):
        return Gillespie(lambda x: [(rate(step.time), {"n": 1})], x, step)

    found = draws(SubSteps(arrivals, {"n": 5}, gap(2.0), num_steps=4, reset="n"), 100_000)["n"]
    assert_frequencies(np.bincount(found, minlength=60), stats.poisson.pmf(range(60), 15))


@pytest.mark.slow
def test_the_limit_of_events_is_reported_and_never_cuts_a_run_short(key):
    model = LotkaVolterra(birth=1.0, predators=0, max_events=500)
    data = motes.Data([250.0, 700.0, 2000.0], [1, 2, 3], start=0)
    with pytest.raises(motes.ModelError, match=r"step 1, .*`max_events`"):
        motes.filter(model, data, key=key)
    with pytest.raises(motes.ModelError, match="`max_events`"):
        motes.simulate(model, data, key=key)
    result = jax.jit(lambda key: motes.filter(model, data, key=key))(key)
    assert np.isnan(result.log_likelihood)
    assert "`max_events`" in result.status.message


def test_exactly_as_many_events_as_the_limit_are_in_order(key):
    def emptied(limit):
        x, step = {"n": 5}, gap(1.0)
        return Gillespie(lambda x: [(99 * x["n"], {"n": -1})], x, step, max_events=limit).draw(key)

    assert emptied(5).valid
    assert emptied(5).value["n"] == 0
    assert not emptied(4).valid


@pytest.mark.slow_but("float32")
def test_competing_exits_are_multinomial_and_never_overdraw(precision):
    rates = {("a", "b"): 3.0, ("a", None): 0.0, ("a", "c"): 1.0}
    law = EulerMultinomial(lambda *_: rates, {"a": 5, "b": 0, "c": 0}, gap(0.5), num_steps=1)
    found = draws(law, 1_000_000)
    assert np.all((found["a"] >= 0) & (found["a"] + found["b"] + found["c"] == 5))
    exact = stats.multinomial(5, [0.75 * -np.expm1(-2), 0.25 * -np.expm1(-2), np.exp(-2)])
    cells = [(b, c, 5 - b - c) for b in range(6) for c in range(6 - b)]
    counts = [np.sum((found["b"] == b) & (found["c"] == c)) for b, c, _ in cells]
    assert_frequencies(counts, exact.pmf(cells))


def arrivals(sigma, rate=6.0):
    x, flow = {"n": jnp.zeros(2, int), "born": 9}, (None, "n")
    options = {"num_steps": 5, "noise": {flow: sigma}, "counters": {"born": flow}}
    return EulerMultinomial(lambda *_: {flow: rate}, x, gap(2.0), **options)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.0, 0.8])
def test_births_with_gamma_noise_are_negative_binomial(sigma):
    found = draws(arrivals(sigma), 400_000)
    np.testing.assert_array_equal(found["born"], found["n"].sum(1))
    size = 2 * 2.0 / sigma**2 if sigma else 1e9
    exact = stats.nbinom.pmf(range(200), size, size / (size + 24))
    assert_frequencies(np.bincount(found["born"], minlength=200), exact)


class Noisy(motes.Model):
    rate: jax.Array = motes.param(motes.Positive())
    sigma: jax.Array = motes.param(motes.Positive())

    def initial(self, step):
        return dist.Dirac({"n": jnp.zeros(2, int), "born": 0})

    def transition(self, x, step):
        return arrivals(self.sigma, self.rate)

    def observation(self, x, step):
        return dist.Binomial(x["born"], 0.5)


@pytest.mark.slow
def test_the_gradient_passes_through_gamma_noise():
    def exact(rate, sigma):
        size = 4 / sigma**2
        return stats.nbinom.logpmf(8, size, size / (size + 2 * rate))

    def score(key):
        data = motes.Data([8], start=0, times=[2])
        return jax.grad(motes.log_likelihood)(Noisy(2.0, 0.8), data, key=key)

    found = jax.jit(jax.vmap(score))(jax.random.split(jax.random.key(0), 128))
    assert_within_error(found.rate, (exact(2.001, 0.8) - exact(1.999, 0.8)) / 0.002, most=0.01)
    assert_within_error(found.sigma, (exact(2, 0.801) - exact(2, 0.799)) / 0.002, most=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("family", [SIR, SEIR])
def test_a_hundred_million_are_conserved_exactly_in_float32(family, key):
    model = family(population=100_000_007, infected=1001, susceptible=0.9)
    data = motes.Data(np.zeros(60), np.arange(1, 61), start=0)
    x = motes.simulate(model, data, key=key).states
    assert np.all(x["S"] + x.get("E", 0) + x["I"] + x["R"] == 100_000_007)
    assert x["I"].max() > 1e6
    at_risk = np.diff(x["S"] + x.get("E", 0))
    np.testing.assert_array_equal(x["cases"][1:], -at_risk)
    # The final size of a large outbreak, for the geometric stay that sub-steps of 0.1 give.
    ratio, left = 2 * 0.1 / -np.expm1(-0.1), float(x["S"][-1]) / 1e8
    assert np.log(0.9 / left) == pytest.approx(ratio * (0.9 - left), rel=0.002)


class Faulty(motes.Model):
    rate: jax.Array
    kind: str

    def initial(self, step):
        return dist.Dirac({"n": 10})

    def transition(self, x, step):
        rate = jnp.where(step.index == 2, self.rate, 0.1)
        if self.kind == "jumps":
            return Gillespie(lambda x: [(1.0, {"n": 1}), (rate * x["n"], {"n": -1})], x, step)
        flow = ("n", None) if self.kind == "exits" else (None, "n")
        return EulerMultinomial(lambda *_: {flow: rate}, x, step, num_steps=2)

    def observation(self, x, step):
        return dist.Normal(x["n"], 5.0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["jumps", "exits", "births"])
def test_a_rate_that_is_nan_infinite_or_negative_is_reported(kind, key):
    for rate, verb in itertools.product([np.nan, np.inf, -0.01], [motes.filter, motes.simulate]):
        with pytest.raises(motes.ModelError, match=r"`transition` gave NaN or \+inf at step 2"):
            verb(Faulty(jnp.float32(rate), kind), np.ones(4), key=key)


class Opaque(Stepped):
    source: str = "jax"

    def transition(self, x, step):
        if self.source == "dynamics":
            return dist.Simulator(Stepped.transition(self, x, step).sample)

        def moved(x, key):
            chance = -jnp.expm1(-self.recovery)
            if self.source == "jax":
                return x | {"I": x["I"] - jax.random.binomial(key, x["I"], chance).astype(int)}
            return x | {"I": x["I"] - dist.Binomial(x["I"], chance).sample(key)}

        return SubSteps(
            lambda x, _: dist.Simulator(lambda key: moved(x, key)), x, step, num_steps=2
        )


@pytest.mark.parametrize("source", ["jax", "distributions", "dynamics"])
def test_a_parameter_behind_a_count_in_a_simulator_is_refused_by_name(source, key):
    with pytest.raises(ValueError, match=r"No gradient reaches .*`recovery`.*IteratedFiltering"):
        jax.grad(motes.log_likelihood)(Opaque(*POINT, source), DATA, key=key)


def flowing(rates, x=None, **options):
    x = x or {"S": 5, "I": 1}
    return EulerMultinomial(lambda *_: rates, x, gap(1.0), num_steps=1, **options)


def reacting(reactions, x=None):
    return Gillespie(lambda _: reactions, x or {"S": 5}, gap(1.0))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: flowing({("S", "E"): 1.0}), "names 'E'"),
        (lambda: flowing({"SI": 1.0}), "pairs of names"),
        (lambda: flowing({("S", None): 1.0}, {"S": 5.0}), "'S' is float32"),
        (lambda: flowing({("S", None): 1.0}, (5, 1)), "state with names"),
        (lambda: flowing({("S", "I"): jnp.ones(2)}), "rate of shape"),
        (lambda: flowing({("S", "I"): 1.0}, counters={"I": ("S", "I")}), "both a compartment"),
        (lambda: flowing({("S", None): 1.0}, counters={"I": ("S", "I")}), "but the flows are"),
        (lambda: flowing({("S", "I"): 1.0}, noise={("I", "S"): 1.0}), "but the flows are"),
        (lambda: reacting([1.0]), "list of scalar rates"),
        (lambda: reacting([(1.0, {"S": -0.5})]), "Give integers"),
        (lambda: reacting([(1.0, {"X": 1})]), "names 'X'"),
        (lambda: SIR(population=3), "`infected` is 5"),
        (lambda: SIR(susceptible=60.0), "`susceptible` must be"),
    ],
)
def test_mistakes_are_named(build, words, key):
    with pytest.raises((TypeError, ValueError), match=words):
        build().sample(key)


def test_a_reaction_that_makes_a_count_negative_is_not_valid(key):
    assert not reacting([(100.0, {"S": -1})]).draw(key).valid
