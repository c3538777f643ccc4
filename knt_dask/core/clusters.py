"""Sums over clusters of rows, which are stretches of neighbours or families, and how far clusters are related."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy

from knt_dask.core.arrays import Array

# Enough to know a long-run variance to a few percent, and few enough to decompose their Gram matrix at once.
MOST_CLUSTERS = 512
# Beyond this share of all pairs, too few unrelated ones are left to measure the related ones against.
MOST_RELATED_SHARE = 0.2
LEFT_OUT = -1
_FEW_CLUSTERS = 16


def membership(slots: Array, n_slots: int | None = None) -> "scipy.sparse.csr_array":
    """Times a matrix with a row for each entry of `slots`, it gives the sums of the rows in each slot."""
    shape = None if n_slots is None else (n_slots, len(slots))
    return scipy.sparse.csr_array((np.ones(len(slots), np.float32), (slots, np.arange(len(slots)))), shape)


class ClusterSums(NamedTuple):
    """Of the clusters met so far, in ascending order of their numbers."""

    numbers: Array
    sizes: Array
    views: dict[str, Array]

    @classmethod
    def of(
        cls, values: Array, of_rows: Array, features: Callable[[Array], Mapping[str, Array]], tile_rows: int
    ) -> "ClusterSums":
        """`of_rows` holds the number of each row's cluster, or `LEFT_OUT`."""
        used = np.flatnonzero(of_rows != LEFT_OUT)
        numbers, sizes = np.unique(of_rows[used], return_counts=True)
        used, views = used[np.argsort(of_rows[used], kind="stable")], dict[str, Array]()
        for start in range(0, len(used), tile_rows):
            at = used[start : start + tile_rows]
            slots = np.searchsorted(numbers, of_rows[at])
            # Making a sparse matrix takes longer than a dense product with a few rows.
            few = slots[-1] - slots[0] < _FEW_CLUSTERS
            members = (
                np.float32(slots == np.arange(slots[0], slots[-1] + 1)[:, None])
                if few
                else membership(slots - slots[0])
            )
            # A run of rows needs no copy.
            rows = values[at[0] : at[-1] + 1] if (np.diff(at) == 1).all() else values[at]
            for view, tile in features(rows).items():
                if view not in views:
                    views[view] = np.zeros((len(numbers), tile.shape[1]))
                views[view][slots[0] : slots[-1] + 1] += members @ tile
        return cls(numbers, sizes.astype(np.float64), views)

    def merge(self, later: "ClusterSums") -> "ClusterSums":
        if not len(self.numbers) or not len(later.numbers):
            return self if len(self.numbers) else later
        numbers = np.union1d(self.numbers, later.numbers)

        def added(left: Array, right: Array) -> Array:
            total = np.zeros((len(numbers), *left.shape[1:]))
            total[np.searchsorted(numbers, self.numbers)] = left
            total[np.searchsorted(numbers, later.numbers)] += right
            return total

        views = {view: added(sums, later.views[view]) for view, sums in self.views.items()}
        return ClusterSums(numbers, added(self.sizes, later.sizes), views)


class Clusters(NamedTuple):
    """The sets of rows that were summed: stretches of neighbours, families, or single rows."""

    sizes: Array
    places: Array
    """In ascending order. Two clusters are related if these differ by at most `band`."""
    weights: Array
    """How many clusters each stands for."""
    band: int = 0

    @classmethod
    def unrelated(cls, sizes: Array) -> "Clusters":
        return cls(sizes, np.arange(len(sizes)), np.ones(len(sizes)))

    @property
    def n_rows(self) -> float:
        return float(self.weights @ self.sizes)

    @property
    def related_share(self) -> float:
        """Of all pairs of rows."""
        mass = self.weights * self.sizes
        return float(mass @ self.near(mass)) / self.n_rows**2

    def centred(self, sums: Array) -> Array:
        return sums - np.outer(self.sizes, self.weights @ sums / self.n_rows)

    def near(self, values: Array, bands: int = 1) -> Array:
        """For each cluster, the sum of `values` over those within so many bands of it."""
        if not self.band:
            return values
        totals = np.concatenate([np.zeros_like(values[:1]), np.cumsum(values, axis=0)])
        first = np.searchsorted(self.places, self.places - bands * self.band)
        return totals[np.searchsorted(self.places, self.places + bands * self.band, side="right")] - totals[first]

    def apart(self, bands: int = 1) -> Array:
        """For each pair of clusters, whether more than so many bands lie between them."""
        column, reach = self.places[:, None], bands * self.band
        return (column > self.places + reach) | (column < self.places - reach)

    def near_both(self, gram: Array) -> Array:
        """`near` along both axes of a symmetric matrix."""
        return self.near(self.near(gram).T) if self.band else gram

    def variances(self, sums: Array) -> Array:
        """The long-run variance of each feature, which is never taken to be less than without the neighbours."""
        centred = self.centred(sums)
        totals = np.maximum(self.weights @ (centred * self.near(centred)), self.weights @ centred**2)
        return totals / (self.n_rows * (1 - self.related_share))

    def gram(self, sums: Array) -> Array:
        centred = self.centred(sums).astype(np.float32)
        return (centred @ centred.T).astype(np.float64)


def widest_band(clusters: Clusters) -> int:
    return max(1, int((MOST_RELATED_SHARE * len(clusters.sizes) - 1) / 2))
