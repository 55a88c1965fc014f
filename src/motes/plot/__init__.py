"""Figures of results, with your own dates and names. They need the `plot` extra.

Each draws on the matplotlib axes `ax`, or on new ones, and returns them. Further keywords, such as
`color` and `label`, go to its main line.
"""

from motes.plot.bands import observations, states
from motes.plot.estimates import posterior, profile, trace
from motes.plot.forecasts import calibration
from motes.plot.health import ess, genealogy, increments

__all__ = [
    "calibration",
    "ess",
    "genealogy",
    "increments",
    "observations",
    "posterior",
    "profile",
    "states",
    "trace",
]
