import numpy as np
import pytest

from knt_dask.core.spectrum import leading_eigenpair


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
@pytest.mark.parametrize(("size", "rank"), [(1, 1), (7, 7), (300, 1), (300, 20), (1000, 512), (1000, 4000)])
def test_the_leading_eigenpair_is_lapacks(size, rank, scale):
    """Random rows give a flat spectrum, which is the hardest kind."""
    rows = np.random.default_rng(0).normal(size=(size, rank))
    matrix = rows @ rows.T * scale
    (value, vector), (values, vectors) = leading_eigenpair(matrix), np.linalg.eigh(matrix)
    assert value == pytest.approx(values[-1], rel=1e-6)
    assert abs(vector @ vectors[:, -1]) == pytest.approx(1, abs=1e-4)


def test_a_matrix_of_zeros_has_a_leading_eigenpair():
    value, vector = leading_eigenpair(np.zeros((5, 5)))
    assert value == 0 and np.linalg.norm(vector) == pytest.approx(1)


@pytest.mark.parametrize("rank", [1, 3, 200])
def test_a_float32_matrix_gives_its_leading_eigenvalue_to_that_precision(rank):
    rows = np.random.default_rng(rank).normal(size=(400, rank))
    value, _ = leading_eigenpair((rows @ rows.T).astype(np.float32))
    assert value == pytest.approx(np.linalg.norm(rows, 2) ** 2, rel=1e-5)
