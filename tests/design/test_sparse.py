"""Sparse rows against the same arithmetic on dense arrays, and the model matrix against patsy."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mortlaw as ml
from mortlaw.api.results import fit_from_result
from mortlaw.design.sparse import SparseRows

ROWS = 7


@st.composite
def matrices(draw):
    """Matrices from empty to full, on both sides of the width at which SciPy takes over."""
    rng, width = np.random.default_rng(draw(st.integers(0, 999))), draw(st.integers(1, 14))
    density = draw(st.sampled_from([0, 0.2, 0.7, 1]))
    return rng.normal(size=(ROWS, width)) * (rng.random((ROWS, width)) < density)


@given(matrices())
def test_products_are_those_of_the_dense_matrix(matrix):
    rows, weights = SparseRows.from_dense(matrix), np.arange(1.0, ROWS + 1)
    coefficients = np.cos(np.arange(2 * matrix.shape[1])).reshape(2, -1)
    assert_allclose(rows.toarray(), matrix)
    assert_allclose(SparseRows.from_csr(rows.tocsr()).toarray(), matrix)
    assert_allclose(rows.times(coefficients), coefficients @ matrix.T, atol=1e-12)
    assert_allclose(rows.transposed_times(weights), weights @ matrix, atol=1e-12)
    assert_allclose(rows.gram(weights), matrix.T * weights @ matrix, atol=1e-12)
    assert_allclose(rows.rescaled(weights).gram(1 / weights), rows.gram(weights), atol=1e-12)
    assert_allclose(rows.largest_entries(), np.abs(matrix).max(axis=0))


@given(matrices(), matrices())
def test_an_interaction_is_the_kronecker_product_of_each_row(first, second):
    rows = SparseRows.from_dense(first).interact(SparseRows.from_dense(second))
    assert_allclose(rows.toarray(), [np.kron(a, b) for a, b in zip(first, second, strict=True)])


@given(matrices())
def test_columns_can_be_moved_and_dropped(matrix):
    width = matrix.shape[1]
    positions = np.append(-1, np.arange(width - 1)[::-1])
    moved = SparseRows.from_dense(matrix).move_columns(positions, width).toarray()
    assert_allclose(moved, np.column_stack([matrix[:, :0:-1], np.zeros(ROWS)]))


@pytest.mark.parametrize(
    "terms", ["sex * C(year)", "C(year, Helmert) + sex:age", "0 + C(year):sex"]
)
def test_the_columns_are_patsy_s(denmark, terms):
    data = denmark.query("60 <= age < 70 and year >= 2008")
    fit = fit_from_result(ml.fit(f"log(m) ~ {terms} + s(age, k=4)", data))
    columns, matrix = fit.problem.cells.columns, fit.model.matrix
    ours = matrix.dense(columns, len(data)) @ np.linalg.inv(
        fit.model.transform_params(fit.theta)[1] if matrix.preconditioning else np.eye(matrix.size)
    )
    theirs = np.asarray(patsy.dmatrix(terms, pd.DataFrame(columns)))
    assert matrix.block_size == theirs.shape[1]
    # patsy orders the columns of an interaction in the opposite way.
    assert {tuple(each) for each in ours.T[: matrix.block_size].round(9)} == {
        tuple(each) for each in theirs.T.round(9)
    }


def test_a_factor_takes_one_entry_a_row_however_many_levels_it_has(one_year):
    table = one_year.query("60 <= age < 64")
    data = pd.concat([table.assign(area=f"area {number}") for number in range(60)])
    rows = fit_from_result(ml.fit("log(m) ~ age + area", data)).model.mean_function.rows
    assert rows.entries.index.shape == (3, len(data)) and rows.entries.width == 61
