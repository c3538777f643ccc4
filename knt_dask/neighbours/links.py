"""Pairs of rows that are near copies, and the groups that they make."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from knt_dask.core.arrays import Array


class Links(NamedTuple):
    later: Array
    earlier: Array
    similarity: Array

    @classmethod
    def joined(cls, parts: Iterable["Links"]) -> "Links":
        return cls(*map(np.concatenate, zip(NO_LINKS, *parts, strict=True)))

    def merge(self, other: "Links") -> "Links":
        return Links.joined([self, other])

    def take(self, at: Array) -> "Links":
        return Links(*(field[at] for field in self))

    def distinct(self) -> "Links":
        order = np.lexsort((self.earlier, self.later))
        return self.take(order[np.diff([self.later[order], self.earlier[order]], prepend=-1).any(axis=0)])

    def best(self) -> "Links":
        """The most similar link of each later row, in the order of those rows."""
        order = np.lexsort((self.earlier, -self.similarity, self.later))
        return self.take(order[np.diff(self.later[order], prepend=-1) > 0])

    def components_among(self, rows: Array) -> Array:
        """`rows` are sorted, and hold every end of a link."""
        return components(np.searchsorted(rows, self.later), np.searchsorted(rows, self.earlier), len(rows))

    def thinned(self) -> "Links":
        """The `best`, and only so many others that the groups stay whole."""
        best, rows = self.best(), np.union1d(self.later, self.earlier)
        labels = best.components_among(rows)
        ends = np.sort([labels[np.searchsorted(rows, end)] for end in self[:2]], axis=0)
        order = np.flatnonzero(ends[0] != ends[1])
        order = order[np.lexsort((self.earlier[order], self.later[order], -self.similarity[order]))]
        return best.merge(
            self.take(order[np.unique(ends[0, order] * len(rows) + ends[1, order], return_index=True)[1]])
        )


NO_LINKS = Links(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


def components(first: Array, second: Array, n: int) -> Array:
    """A label for each of n points, which points share if these pairs connect them."""
    graph = coo_array((np.ones(len(first), bool), (first, second)), shape=(n, n))
    return connected_components(graph, directed=False)[1].astype(np.int64) if n else np.zeros(0, np.int64)


class Matches(NamedTuple):
    """In the order of the rows."""

    row: Array
    match: Array
    similarity: Array
    group: Array

    def groups_of(self, rows: Array) -> Array:
        """A row that is not listed is the first of its group, or alone."""
        if not len(self.row):
            return rows
        at = np.searchsorted(self.row, rows) % len(self.row)
        return np.where(self.row[at] == rows, self.group[at], rows)


class FoundPairs(NamedTuple):
    """What a search finds. A row with the very direction of an earlier one is searched no further."""

    near: Links = NO_LINKS
    same: Links = NO_LINKS

    def merge(self, other: "FoundPairs") -> "FoundPairs":
        """Two rows may share several cells, and each finds their pair."""
        return FoundPairs(self.near.merge(other.near).distinct(), self.same.merge(other.same).distinct())

    def within(self) -> Matches:
        """Each row but the first of its group. Its match is an earlier row wherever one is near enough."""
        links = self.near.merge(self._to_originals())
        rows = np.union1d(links.later, links.earlier)
        labels = links.components_among(rows)
        groups, best = rows[np.unique(labels, return_index=True)[1]][labels], links.best()
        lacking = rows[(groups != rows) & ~np.isin(rows, best.later)]
        turned = Links(links.earlier, links.later, links.similarity).take(np.isin(links.earlier, lacking))
        listed = best.merge(turned).best()
        return Matches(*listed, groups[np.searchsorted(rows, listed.later)])

    def across(self, split: int) -> Matches:
        """Each row from `split` on that has a match below it, counted from there. The match is also its group."""
        best, same = self.near.best(), self._to_originals()
        same = same.take(np.isin(same.earlier, best.later))
        listed = best.merge(best.take(np.searchsorted(best.later, same.earlier))._replace(later=same.later)).best()
        return Matches(listed.later - split, listed.earlier, listed.similarity, listed.earlier)

    def _to_originals(self) -> Links:
        """A copy may have been linked to the first in its own block, which is itself a copy."""
        same = self.same.best()
        while len(chained := np.flatnonzero(np.isin(same.earlier, same.later))):
            same.earlier[chained] = same.earlier[np.searchsorted(same.later, same.earlier[chained])]
        return same
