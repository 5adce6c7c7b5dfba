import numpy as np
import pytest
import scipy.sparse as sp

from optim_ext.linalg.arrays import with_data
from optim_ext.linalg.pattern import Selection, UnionPattern


def matrices_whose_patterns_come_and_go():
    rng = np.random.default_rng(0)
    patterns = [sp.csr_array(rng.random((6, 6)) < 0.5, dtype=float) for _ in range(6)]
    for k in (0, 0, 1, 0, 2, 3, 4, 5, 0, 5):
        yield with_data(patterns[k], rng.normal(size=patterns[k].nnz))


@pytest.mark.parametrize("rows", [None, np.array([0, 2, 3])])
def test_a_selection_follows_new_values_and_new_patterns(rows):
    columns = np.array([0, 1, 2, 5])
    selection = Selection(rows, columns)
    for matrix in matrices_whose_patterns_come_and_go():
        expected = matrix.toarray()[slice(None) if rows is None else rows][:, columns]
        np.testing.assert_array_equal(selection.of(matrix).toarray(), expected)


def test_a_union_holds_each_matrix_and_grows_only_for_new_entries():
    union, seen = UnionPattern((6, 6)), np.zeros((6, 6), bool)
    for matrix in matrices_whose_patterns_come_and_go():
        version, is_new = union.version, ((matrix.toarray() != 0) & ~seen).any()
        values = union.values(matrix)
        np.testing.assert_array_equal(with_data(union.matrix, values).toarray(), matrix.toarray())
        assert union.version == version + is_new
        seen |= matrix.toarray() != 0
