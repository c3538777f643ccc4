"""Departures from a Gaussian with a 1/k spectrum. Each takes (rng, n, d, strength) and is Gaussian at strength 0."""

from functools import cache, partial

import numpy as np

MINOR_COMPONENT = 7


def spread(d):
    return np.arange(1, d + 1) ** -0.5


def gaussian(rng, n, d):
    return rng.standard_normal((n, d)) * spread(d)


def mixture(component, rng, n, d, strength):
    rows = rng.standard_normal((n, d))
    rows[:, component] = (rows[:, component] + strength * rng.choice([-1, 1], n)) / np.hypot(1, strength)
    return rows * spread(d)


def skew(rng, n, d, strength):
    normal = rng.standard_normal((n, d))
    return (normal + strength * normal**2) * spread(d)


def student(rng, n, d, strength):
    """With 1/strength degrees of freedom."""
    return gaussian(rng, n, d) / np.sqrt(rng.chisquare(1 / strength, (n, 1)) * strength)


def uniform_margins(rng, n, d, strength):
    share = min(strength, 1)
    flat = rng.uniform(-np.sqrt(3), np.sqrt(3), (n, d)) * spread(d)
    return np.sqrt(share) * flat + np.sqrt(1 - share) * gaussian(rng, n, d)


def repeated_rows(rng, n, d, strength):
    rows = gaussian(rng, n, d)
    rows[rng.random(n) < strength] = rows[0]
    return rows


def zero_rows(rng, n, d, strength):
    return gaussian(rng, n, d) * (rng.random((n, 1)) >= strength)


def unit_rows(rng, n, d, strength):
    """Each row is divided by this power of its length."""
    rows = gaussian(rng, n, d)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True) ** min(strength, 1)


@cache
def _real_table(path, d):
    table = np.load(path)[:, :d].astype(np.float64)
    return table, table.mean(axis=0), np.linalg.cholesky(np.cov(table, rowvar=False))


def real_rows(path, rng, n, d, strength):
    """This share of real rows, among Gaussian ones with their mean and covariance.

    A table narrower than d is widened by joining rows drawn independently.
    """
    table, mean, root = _real_table(path, d)
    real, parts = rng.random(n) < strength, []
    for _ in range(-(-d // len(mean))):
        part = mean + rng.standard_normal((n, len(mean))) @ root.T
        part[real] = table[rng.choice(len(table), real.sum(), replace=False)]
        parts.append(part)
    return np.hstack(parts)[:, :d]


ALTERNATIVES = {
    "Mixture, first component": partial(mixture, 0),
    "Mixture, minor component": partial(mixture, MINOR_COMPONENT),
    "Mild skew": skew,
    "Student tails": student,
    "Uniform margins": uniform_margins,
    "Repeated rows": repeated_rows,
    "Zero rows": zero_rows,
    "Unit-length rows": unit_rows,
}
