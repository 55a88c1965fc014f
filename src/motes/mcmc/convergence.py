"""The bulk effective sample size and R-hat, on ranks of split chains (Vehtari et al. 2021).

Each chain is split in two, and each of the S draws is replaced by the normal quantile at
(rank - 3/8) / (S + 1/4). With n the length of a half, W the mean variance within a half, B / n the
variance of the halves' means, and c_k their mean autocovariance at lag k:

    V     = (n - 1) / n W + B / n
    R-hat = sqrt(V / W)
    rho_k = 1 - (W - c_k) / V
    ESS   = S / (1 + 2 sum_{k >= 1} rho_k)

R-hat is the larger of its values for the draws and for their distances from the median. The sum
is truncated by the initial monotone sequence of Geyer (1992).

ArviZ has these and many more, but a result must print without it.
"""

import numpy as np
from scipy import special

_FEWEST_DRAWS = 4


def _split_chains(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _rank_normalized(draws: np.ndarray) -> np.ndarray:
    _, inverse, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[inverse].reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """The within-chain variance W, and the estimate V of the variance over all chains."""
    within = chains.var(1, ddof=1).mean()
    return within, chains.var(1).mean() + chains.mean(1).var(ddof=1)


def _is_estimable(draws: np.ndarray) -> bool:
    return draws.shape[1] >= _FEWEST_DRAWS and bool(draws.max() > draws.min())


def r_hat(draws: np.ndarray) -> float:
    """R-hat of a scalar's draws, by chain and draw. Near 1 if chains agree in centre and scale."""
    if not _is_estimable(draws):
        return np.nan
    chains = _split_chains(draws)
    pairs = [_variances(_rank_normalized(x)) for x in (chains, np.abs(chains - np.median(chains)))]
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.sqrt(np.fmax.reduce([overall / within for within, overall in pairs])))


def ess(draws: np.ndarray) -> float:
    """The bulk effective sample size of a scalar's draws, by chain and draw."""
    if not _is_estimable(draws):
        return np.nan
    chains = _rank_normalized(_split_chains(draws))
    length, (within, overall) = chains.shape[1], _variances(chains)
    spectrum = np.abs(np.fft.rfft(chains - chains.mean(1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum.mean(0))[: length - length % 2] / length
    correlations = 1 - (within - covariances) / overall
    correlations[0] = 1
    pair_sums = np.minimum.accumulate(correlations.reshape(-1, 2).sum(1))
    num_pairs = min(int(np.sum(pair_sums > 0)), max((length - 3) // 2, 0))
    # Half of the next pair steadies the sum for a chain that alternates, as NUTS does.
    autocorrelation_time = 2 * pair_sums[:num_pairs].sum() - 1 + max(correlations[2 * num_pairs], 0)
    return chains.size / max(autocorrelation_time, 1 / np.log10(chains.size))
