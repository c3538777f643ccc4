"""The searches in memory, against dense ones."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from knt_dask.core.row_bits import RowBits
from knt_dask.neighbours import pairs
from knt_dask.neighbours.cells import SphereCells
from knt_dask.neighbours.directions import Directions, unit_rows
from knt_dask.neighbours.nearest import NOBODY, NearestFold, Neighbours
from knt_dask.neighbours.samples import Share, overlaps
from knt_dask.neighbours.sieve import Sieve
from knt_dask.neighbours.threshold import default_threshold
from tests.chance import at_most, repeat
from tests.embeddings.helpers import cosines, first_of_group, nearest, topics, with_copies


def directions(rows):
    return Directions.of(np.arange(len(rows)), rows)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.lists(st.integers(1, 299), max_size=4, unique=True))
def test_the_nearest_are_those_of_a_dense_search_however_the_rows_are_cut(k, cuts):
    rows, numbers = topics(300, 12), np.arange(300)
    fold = NearestFold.of(rows[:40], numbers[:40], k)
    parts = (fold.search(rows[some], some) for some in np.split(numbers, sorted(cuts)))
    found = reduce(Neighbours.merge, parts)
    np.testing.assert_array_equal(found.rows, nearest(rows, k)[:40])
    np.testing.assert_allclose(found.similarities, np.take_along_axis(cosines(rows[:40], rows), found.rows, 1), 1e-5)


def test_a_search_counts_all_that_are_near_enough_among_the_chosen_rows():
    rows, numbers = topics(300, 12), np.arange(300)
    fold = NearestFold.of(rows[1::2], numbers[1::2], 3, least=0.8, among=RowBits.of([numbers[::2]], 300))
    found, expected = fold.search(rows, numbers), (cosines(rows[1::2], rows[::2]) >= 0.8).sum(axis=1)
    np.testing.assert_array_equal(found.counts, expected)
    np.testing.assert_array_equal((found.rows != NOBODY).sum(axis=1), np.minimum(expected, 3))
    assert expected.min() == 0 and expected.max() > 3


@pytest.mark.parametrize("scale", [1e-300, 1e-30, 1e30, 1e300])
def test_the_length_of_a_row_does_not_matter(scale):
    rows, numbers = topics(50, 12).astype(float), np.arange(50)
    found = NearestFold.of(scale * rows, numbers, 2).search(scale * rows, numbers)
    np.testing.assert_array_equal(found.rows, nearest(rows, 2))
    np.testing.assert_array_equal(directions(scale * rows).values, directions(rows).values)


@pytest.mark.parametrize("threshold", [0.5, 0.8, 0.99, 0.999999])
def test_groups_are_those_of_all_pairs_also_where_hits_are_dense(threshold):
    rows = with_copies(1500, 12)
    matches = pairs.PairSearch(threshold).exactly(directions(rows)).within()
    np.testing.assert_array_equal(matches.groups_of(np.arange(1500)), first_of_group(rows, threshold))


def test_a_crowded_cell_is_cut_again(monkeypatch):
    rows, sizes = with_copies(6000, 24), []
    monkeypatch.setattr(pairs, "_CUTTING_COST", 2500)
    compared = pairs.PairSearch._compared
    monkeypatch.setattr(pairs.PairSearch, "_compared", lambda *args: sizes.append(len(args[1].rows)) or compared(*args))
    matches = pairs.PairSearch(0.98).in_cell(directions(rows)).within()
    expected = np.flatnonzero(first_of_group(rows, 0.98) != np.arange(6000))
    assert max(sizes) < 3000 and np.isin(matches.row, expected).all() and len(matches.row) >= 0.98 * len(expected)


@pytest.mark.parametrize("threshold", [0.95, 0.999])
def test_a_row_has_few_cells_however_the_rows_are_cut_and_shares_one_with_a_copy_at_the_threshold(threshold):
    units = unit_rows(topics(6000, 48))
    cells, units = SphereCells.fit(directions(units[:5000]), 100, threshold), units[5000:]
    noise = np.random.default_rng(1).normal(size=units.shape)
    copies = threshold * units + np.sqrt(1 - threshold**2) * unit_rows(noise - np.vecdot(noise, units)[:, None] * units)

    def cells_of(rows):
        places, marks = cells.places(directions(rows)), np.zeros((len(rows), 100), bool)
        marks[places.at, places.cell] = True
        return marks

    own = cells_of(units)
    np.testing.assert_array_equal(own, np.vstack([cells_of(some) for some in np.split(units, [1, 334])]))
    assert set(own.sum(axis=1)) <= {1, 2, 3, 4} and (own & cells_of(copies)).any(axis=1).mean() >= 0.98


def test_a_pair_that_several_cells_find_is_kept_once():
    found = pairs.PairSearch(0.98).exactly(directions(with_copies(500, 12)))
    twice = found.merge(found)
    assert len(twice.near.later) == len(found.near.later) > 0
    np.testing.assert_equal(twice.within(), found.within())


def test_the_threshold_follows_the_model():
    """One model spreads its rows over the sphere, and another keeps them in a narrow cone."""
    wide = topics(3000, 64)
    for rows in (wide, wide + 5):
        copies = rows[:100] + 0.15 * topics(100, 64, 5)
        threshold = default_threshold(directions(np.vstack([rows, copies])), 3100)
        strangers = np.take_along_axis(cosines(rows, rows), nearest(rows, 1), 1)
        assert strangers.max() < threshold < np.diag(cosines(rows[:100], copies)).min()


def test_a_placeholder_that_fills_the_table_does_not_move_the_threshold():
    rng, rows = np.random.default_rng(0), topics(1000, 64)
    filled = rng.permutation(np.vstack([rows, rows[0] + 1e-4 * rng.normal(size=(4000, 64))]))
    plain, crowded = (1 - default_threshold(directions(one), len(one)) for one in (rows, filled))
    assert crowded == pytest.approx(plain, rel=0.15)


def test_overlaps_count_a_repeat_as_often_as_both_have_it():
    assert overlaps(np.array([[1, 1, 2, 3], [1, 2, 3, 4]]), np.array([[3, 1, 1, 1], [5, 6, 7, 8]])).tolist() == [
        0.75,
        0,
    ]


@pytest.mark.parametrize("shape", [(6, 2), (0.3, 0.3), (30, 0.5)])
def test_the_interval_of_a_mean_share_covers_it(shape):
    shares = np.random.default_rng(0).beta(*shape, 3000).round(1)

    def misses(rng, _):
        low, high = Share.of(rng.choice(shares, 1024, replace=False), 3000).interval
        return not low <= shares.mean() <= high

    assert 1000 - at_most(1000, 0.95) <= sum(repeat(misses, "share", 1000)) <= at_most(1000, 0.05)


@pytest.mark.parametrize("split", [None, 2500])
def test_a_sieve_rules_out_most_pairs_and_changes_no_match(split):
    rows = directions(with_copies(4500, 64) / np.sqrt(np.arange(1, 65)))
    sieve, units = Sieve.fit(rows.units(), 0.97), rows.units()[:1000]
    bounds = sieve.shortened(units) @ sieve.shortened(units).T
    assert sieve.axes.shape[1] <= 32 and (bounds >= units @ units.T).all() and np.mean(bounds >= 0.97) < 0.01
    plain, sifted = (pairs.PairSearch(0.97, split, one).exactly(rows) for one in (None, sieve))
    assert len(plain.near.later) > 50
    np.testing.assert_equal(sifted.within(), plain.within())
