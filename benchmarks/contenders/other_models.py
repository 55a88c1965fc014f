"""Two more models, so that a lead is not one model's.

counts: x' = MEMORY x + NOISE w, and y is Poisson with mean exp(1 + x).
wide: ten entries, with x' = COUPLING x + NOISE w and y = x + BLUR v.

Both start from their stationary law, as some peers make a move before the first row.
"""

import numpy as np

MEMORY, NOISE, BLUR, WIDTH = 0.9, 0.3, 2.0, 10
# A dense rotation, shrunk, which leaves the entries of the stationary state independent.
COUPLING = MEMORY * np.linalg.qr(np.random.default_rng(0).normal(size=(WIDTH, WIDTH)))[0]
SPREAD = NOISE / (1 - MEMORY**2) ** 0.5


def simulate(model: str, length: int) -> np.ndarray:
    random, shape = np.random.default_rng(0), (WIDTH,) if model == "wide" else ()
    states = [random.normal(0, SPREAD, shape)]
    for _ in range(length - 1):
        mean = np.dot(COUPLING if shape else MEMORY, states[-1])
        states.append(random.normal(mean, NOISE))
    return random.normal(states, BLUR) if shape else random.poisson(np.exp(1 + np.array(states)))
