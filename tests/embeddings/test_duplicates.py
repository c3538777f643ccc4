import json
from contextlib import nullcontext

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import knt_dask as knt
from knt_dask.neighbours.directions import Directions
from tests.chunking import several_partitions
from tests.embeddings.helpers import by_cells, cosines, first_of_group, topics, with_copies

ROWS = with_copies(4000, 24)


def listed(data, **options):
    return knt.near_duplicates(data, **options).rows.compute()


def test_a_short_table_gives_what_a_dense_search_does():
    found, groups = knt.near_duplicates(ROWS, threshold=0.97), first_of_group(ROWS, 0.97)
    frame, similarities = found.rows.compute(), cosines(ROWS, ROWS)
    assert list(frame) == ["row", "id", "match", "match_id", "similarity", "group"]
    np.testing.assert_array_equal(frame["row"], np.flatnonzero(groups != np.arange(4000)))
    np.testing.assert_array_equal(frame["group"], groups[frame["row"]])
    np.testing.assert_allclose(frame["similarity"], similarities[frame["row"], frame["match"]], atol=1e-4)
    best_earlier = np.tril(similarities, -1).max(axis=1)[frame["row"]]
    np.testing.assert_allclose(frame["similarity"][best_earlier >= 0.97], best_earlier[best_earlier >= 0.97], atol=1e-4)
    assert (found.share, found.recall, found.n_checked) == (len(frame) / 4000, 1, None)
    assert "The search was exact." in found.summary()
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["count"] == len(frame)


@pytest.mark.parametrize("threshold", [0.9, 0.98])
def test_cells_find_nearly_all_pairs_and_none_below_the_threshold(threshold):
    with by_cells():
        found = knt.near_duplicates(ROWS, threshold=threshold)
    frame, similarities, groups = found.rows.compute(), cosines(ROWS, ROWS), np.arange(4000)
    groups[frame["row"]] = frame["group"]
    later, earlier = np.nonzero(np.tril(similarities, -1) >= threshold)
    recall = np.mean(groups[later] == groups[earlier])
    assert similarities[frame["row"], frame["match"]].min() >= threshold
    assert recall >= 0.98 and found.recall == pytest.approx(recall, abs=0.02) and found.n_checked > 100


def test_the_reported_recall_shows_a_search_that_misses(monkeypatch):
    monkeypatch.setattr("knt_dask.neighbours.cells._MOST_CELLS", 1)
    with by_cells(), pytest.warns(knt.KntWarning, match="found only"):
        assert knt.near_duplicates(topics(4000, 8, n_topics=1) - topics(1, 8, n_topics=1), threshold=0.92).recall < 0.95


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(300, 1900), st.sampled_from(["threads", "synchronous"]), st.integers(1, 3), st.booleans())
def test_chunks_schedulers_and_workers_change_nothing(chunk_rows, scheduler, workers, is_long):
    with by_cells() if is_long else nullcontext():
        expected = listed(ROWS)
        with several_partitions(), dask.config.set(scheduler=scheduler, num_workers=workers):
            found = knt.near_duplicates(da.from_array(ROWS, (chunk_rows, -1)))
    assert len(expected) > 300 and found.rows.compute().equals(expected)


@pytest.mark.filterwarnings("ignore:Rows of the data that are missing")
@pytest.mark.parametrize("unusable", [None, 0, np.nan])
def test_a_partition_that_is_packed_in_parts_loses_no_row(monkeypatch, unusable):
    rows = ROWS.copy()
    if unusable is not None:
        rows[700:2100] = unusable  # whole parts are then empty
    with by_cells():
        expected = listed(rows)
        monkeypatch.setattr("knt_dask.io.source.PIECE_BYTES", 30_000)
        monkeypatch.setattr("knt_dask.io.partitioning.PIECE_BYTES", 30_000)
        monkeypatch.setattr("knt_dask.neighbours.shuffle._USUAL_LOAD", 20_000)
        monkeypatch.setattr("knt_dask.neighbours.shuffle._PORTION_BYTES", 25_000)
        assert len(expected) > 100 and listed(rows).equals(expected)


@pytest.mark.parametrize("n_held", [200, 3000])
@pytest.mark.parametrize("route", [nullcontext, by_cells])
def test_against_lists_only_rows_that_the_other_table_holds(n_held, route):
    held, new = ROWS[:n_held], np.vstack([ROWS[3000:], ROWS[:50] * 3, ROWS[:50], ROWS[3000:]])
    with route():
        frame = listed(new, against=held, threshold=0.98)
    similarities = cosines(new, held)
    np.testing.assert_array_equal(frame["row"], np.flatnonzero(similarities.max(axis=1) >= 0.98))
    np.testing.assert_allclose(similarities[frame["row"], frame["match"]], similarities.max(1)[frame["row"]], atol=1e-4)


@pytest.mark.parametrize("sizes", [(40_000, 100), (100, 40_000)])
def test_a_few_rows_meet_a_long_table_in_one_exact_read(sizes):
    new, held = np.split(topics(40_100, 16), sizes[:1])
    new[[5, 77]] = held[[99, 3]]
    found = knt.near_duplicates(new, against=held, threshold=0.999)
    assert found.rows[["row", "match"]].compute().to_numpy().tolist() == [[5, 99], [77, 3]] and found.n_checked is None


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_heap_of_copies_costs_no_more_than_its_rows(noise, monkeypatch):
    rng, pairs, exact = np.random.default_rng(0), [], Directions.cosines
    rows = rng.permutation(np.vstack([topics(2000, 16), 3 + noise * rng.normal(size=(34_000, 16))]))
    monkeypatch.setattr(Directions, "cosines", lambda *args: pairs.append(len(args[1])) or exact(*args))
    found = knt.near_duplicates(rows, threshold=0.999)
    assert (found.count, found.n_groups, found.findings[0].count) == (33_999, 1, 34_000)
    assert sum(pairs) < 200 * len(rows)


def test_rows_go_by_their_ids_and_are_quoted(tmp_path):
    rows = topics(100, 16)
    rows[[40, 90]] = rows[7]
    table = pd.DataFrame({"vector": list(rows), "key": 2**62 + np.arange(100), "text": [f"t{at}" for at in range(100)]})
    table.to_parquet(tmp_path / "rows.parquet")
    found = knt.near_duplicates(tmp_path / "rows.parquet", id="key", show="text")
    assert (found.rows[["id", "match_id"]].compute() - 2**62).to_numpy().tolist() == [[40, 7], [90, 7]]
    assert [one["text"] for one in found.findings[0].shown] == ["t7", "t40", "t90"] and not found.notices
    across = knt.near_duplicates(table[50:], against=rows[:30], id="key")
    assert across.rows[["id", "match_id"]].compute().to_numpy().tolist() == [[2**62 + 90, 7]]
    assert "has no ids called 'key'" in across.notices[0]


def test_zero_rows_and_incomplete_ones_match_nothing_and_keep_the_numbers():
    rows = topics(100, 16)
    rows[:2], rows[2:4, 0], rows[60] = 0, np.nan, rows[50]
    with pytest.warns(knt.KntWarning, match="left out: 2"):
        assert listed(rows)[["row", "match"]].to_numpy().tolist() == [[60, 50]]
    assert knt.near_duplicates(np.zeros((20, 4))).count == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"threshold": value}, "cosine similarity above 0") for value in (0, 1.5, np.nan, True, "0.9")),
        ({"against": ROWS[:, :5]}, "Embed both with one model"),
        ({"columns": [0]}, "Neighbours are sought in 2 to"),
        ({"id": [1, 2, 3]}, "gives 3 ids"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(knt.InputError, match=message):
        knt.near_duplicates(ROWS, **options)
