"""The user's side of the stored files. Their classes and code must stay as they are."""

import collections
import datetime
import decimal
import enum
import zoneinfo
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl

import motes
from motes import distributions as dist

Y = pd.Series(
    [0.3, np.nan, 1.1, 0.9, 2.4, 4.2],
    pd.date_range("2024-03-29", periods=6, name="day", tz="Europe/Paris"),
)


class Level(motes.Model):
    variance: jax.Array = motes.param(motes.Positive())

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x, jnp.sqrt(self.variance))

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


class Network(Level):
    net: eqx.nn.MLP = motes.param()
    link: Callable = jnp.tanh
    order: int = 1


def network(slope=2.0, seed=0):
    net = eqx.nn.MLP("scalar", "scalar", 2, 1, key=jax.random.key(seed))
    return Network(0.5, net, lambda x: slope * x, order=3)


class Season(enum.Enum):
    WET = 1
    DRY = 2


class Pair(NamedTuple):
    first: object
    second: object


@jax.tree_util.register_pytree_node_class
class Box:
    def __init__(self, held):
        self.held = held

    def tree_flatten(self):
        return [self.held], None

    @classmethod
    def tree_unflatten(cls, _, children):
        return cls(*children)

    def __repr__(self):
        return f"Box({self.held!r})"


def plain_values():
    """One of each kind that the format has, with a `repr` that shows all of it."""
    days = pd.date_range("2024-03-30", periods=3, name="day")
    paris = zoneinfo.ZoneInfo("Europe/Paris")
    return {
        "json": [None, True, 2**70, 0.1, "é"],
        "numbers": (float("nan"), -float("inf"), 1 + 2j, b"\0\xff", decimal.Decimal("1.10")),
        "collections": [{1}, frozenset("a"), range(1, 7, 2), slice(None, 2), Pair(1, Season.DRY)],
        "mappings": collections.OrderedDict(b={(1, 2): 3}, a={}),
        "jax": [jnp.arange(3), jnp.asarray(1.5), jnp.ones(2, jnp.bfloat16), jnp.zeros((0, 2))],
        "key": jax.random.key(7),
        "numpy": [np.eye(2), np.float32(2), np.dtype("int16"), np.array(["a", None])],
        "masked": np.ma.masked_equal([1, 2], 2),
        "pytree": Box(3.0),
        "function": jax.nn.softplus,
        "dates": [
            datetime.datetime(2024, 10, 27, 2, 30, tzinfo=paris, fold=1),
            datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC),
            datetime.date(2024, 2, 29),
            datetime.time(9, 30),
            datetime.timedelta(1, 2, 3),
        ],
        "pandas scalars": [
            *(pd.NA, pd.NaT, pd.Timestamp("2024-01-01", tz=paris), pd.Timedelta("90min")),
            *(pd.Period("2024Q2"), pd.Interval(0, 1)),
        ],
        "pandas indexes": [
            *(days, days.tz_localize(paris), days.to_period("D"), days - days[0]),
            *(pd.RangeIndex(1, 5), pd.Index(["a", "b"]), pd.Index([1, None], dtype="Int64")),
            *(pd.CategoricalIndex(["b", "a"]), pd.interval_range(0, 2)),
            pd.MultiIndex.from_product([["a"], [1, 2]], names=["town", "week"]),
        ],
        "polars": pl.Series("day", [datetime.date(2024, 2, 29), None]),
    }


PRIOR = {"variance": dist.InverseGamma(3.0, 2.0)}


def fit(**options):
    return motes.fit(Level(0.5), Y, motes.KalmanFilter(), **options)


def sample(**options):
    problem, method = (Level(0.5), PRIOR, Y, motes.KalmanFilter()), motes.samplers.PMMH(400, 2)
    return motes.posterior(*problem, key=jax.random.key(0), method=method, **options)
