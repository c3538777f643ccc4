"""The definitions, dense and naive, in the data's own axes: no eigenbasis, no tiles, no scaled coordinates."""

import numpy as np


def gram(kernel, sigma, x, y):
    if kernel == "gaussian":
        return np.exp(-sigma * ((x[:, None] - y[None]) ** 2).sum(axis=-1))
    return np.exp(sigma * x @ y.T)


def inner(kernel, sigma, first, second):
    """⟨N[m₁, Σ₁], N[m₂, Σ₂]⟩. A zero covariance makes that side the kernel at a point."""
    (m1, s1), (m2, s2) = first, second
    identity = np.eye(len(m1))
    if kernel == "gaussian":
        spread = identity + 2 * sigma * (s1 + s2)
        return np.exp(-sigma * (m1 - m2) @ np.linalg.solve(spread, m1 - m2)) / np.sqrt(np.linalg.det(spread))
    form = sigma * np.block([[0 * identity, identity], [identity, 0 * identity]])
    mean, covariance = np.append(m1, m2), np.block([[s1, 0 * s1], [0 * s1, s2]])
    spread = np.eye(len(mean)) - covariance @ form
    return np.exp(mean @ form @ np.linalg.solve(spread, mean) / 2) / np.sqrt(np.linalg.det(spread))


def statistic(rows, *, kernel="gaussian", sigma=None, mean=None, cov=None, rank=None):
    n, d = rows.shape
    centred = rows - (rows.mean(axis=0) if mean is None else mean)
    covariance = centred.T @ centred / n if cov is None else cov
    if sigma is None:
        sigma = (1 if kernel == "gaussian" else 0.25) / np.trace(covariance)
    if rank is not None:
        values, vectors = np.linalg.eigh(covariance)
        covariance = (vectors[:, -rank:] * values[-rank:]) @ vectors[:, -rank:].T
    null = np.zeros(d), covariance
    heights = sum(inner(kernel, sigma, null, (row, 0 * covariance)) for row in centred)
    return gram(kernel, sigma, centred, centred).sum() / n - 2 * heights + n * inner(kernel, sigma, null, null)


def influence(kernel, sigma, covariance, x, y, fits_mean, fits_covariance, step=1e-4):
    """H(x, y), with the fit's response to a row by central differences."""
    zero = np.zeros_like(covariance)

    def terms(row):
        def moved(by):
            return by * fits_mean * row, covariance + by * fits_covariance * (np.outer(row, row) - covariance)

        return [(1, (row, zero)), (-1, moved(0)), (-0.5 / step, moved(step)), (0.5 / step, moved(-step))]

    return sum(a * b * inner(kernel, sigma, first, second) for a, first in terms(x) for b, second in terms(y))
