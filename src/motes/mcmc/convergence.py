"""The bulk effective sample size and R-hat, on ranks of split chains (Vehtari et al. 2021).

ArviZ has these and many more, but a result must print without it.
"""

import numpy as np
from scipy import special

_FEWEST_DRAWS = 4


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[places].reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """Within a chain, and over all of them."""
    within = chains.var(1, ddof=1).mean()
    return within, chains.var(1).mean() + chains.mean(1).var(ddof=1)


def _can_judge(draws: np.ndarray) -> bool:
    return draws.shape[1] >= _FEWEST_DRAWS and bool(draws.max() > draws.min())


def r_hat(draws: np.ndarray) -> float:
    """Of one number's draws, by chain and draw. Near 1 if chains agree in location and spread."""
    if not _can_judge(draws):
        return np.nan
    chains = _halves(draws)
    pairs = [_variances(_normal_scores(x)) for x in (chains, np.abs(chains - np.median(chains)))]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(np.fmax.reduce([overall / within for within, overall in pairs]))


def ess(draws: np.ndarray) -> float:
    """By the initial monotone sequence of autocorrelations (Geyer 1992)."""
    if not _can_judge(draws):
        return np.nan
    chains = _normal_scores(_halves(draws))
    length, (within, overall) = chains.shape[1], _variances(chains)
    power = np.abs(np.fft.rfft(chains - chains.mean(1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(0))[: length - length % 2] / length
    correlations = 1 - (within - covariances) / overall
    correlations[0] = 1
    pairs = np.minimum.accumulate(correlations.reshape(-1, 2).sum(1))
    count = min(int(np.sum(pairs > 0)), max((length - 3) // 2, 0))
    # Half of the next pair steadies the sum for a chain that alternates, as NUTS does.
    time = 2 * pairs[:count].sum() - 1 + max(correlations[2 * count], 0)
    return chains.size / max(time, 1 / np.log10(chains.size))
