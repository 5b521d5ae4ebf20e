"""Codes, labels that look alike, columns of extreme size and sparse matrices."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from odrl_torch import ODRL
from odrl_torch.checks.leaks import warn_about_study
from odrl_torch.data.design import Design
from odrl_torch.data.schema import Column, Schema, as_covariates
from odrl_torch.data.study import make_study
from odrl_torch.errors import DataWarning, InputError
from odrl_torch.rules import KernelRule, LinearRule, NetRule, TreeRule

pytestmark = pytest.mark.usefixtures("brief_effects")
strict = pytest.mark.filterwarnings("error")


def levels(cells, dtype=None):
    return as_covariates(pd.DataFrame({"c": pd.Series(cells, dtype=dtype)})).schema.columns[0].levels


@strict
@pytest.mark.parametrize("dtype", [object, "string"])
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["00731", "48210", None], ("00731", "48210")),
        ([" 01", "1", "001", "NA"], ("001", "01", "1")),
        (["042", "250", "250", "V58"], ("042", "250", "V58")),
        (["0", "10", "0.5"], None),
    ],
)
def test_digits_with_leading_zeros_are_codes(cells, expected, dtype):
    assert levels(cells, dtype) == expected


@pytest.mark.parametrize("cells", [["008.45", "250.01"], ["-05", "012"], [f"{k:06}" for k in range(5001)]])
def test_padded_quantities_and_countless_ids_stay_numbers_with_a_warning(cells):
    with pytest.warns(DataWarning, match="read as a quantity") as caught:
        assert levels(cells) is None
    assert caught[0].message.remedies == ("categorical",)


def test_many_codes_may_be_a_padded_quantity_and_draw_a_warning():
    with pytest.warns(DataWarning, match="60 values are read as codes"):
        assert len(levels([f"{age:03}" for age in range(20, 80)])) == 60


def test_codes_are_matched_after_a_reader_has_dropped_their_zeros():
    schema = as_covariates({"zip": ["00731", "48210"]}).schema
    assert as_covariates({"zip": [48210, 731, 731.0]}, schema).values.ravel().tolist() == [1, 0, 0]


def test_a_model_that_took_codes_for_numbers_still_does_and_says_so():
    with pytest.warns(DataWarning, match="leading zeros, as in '00731'"):
        assert as_covariates({"zip": ["00731"]}, Schema((Column("zip"),))).values.item() == 731


def trial(best, seed=0):
    rng = np.random.default_rng(seed)
    arm = rng.integers(0, 2, len(best))
    return {"y": arm * np.where(best, 1, -1) + rng.normal(0, 0.2, len(best)), "treatment": arm}


def test_each_code_gets_its_own_effect():
    X = pd.DataFrame({"zip": ["00731", "01002", "20500", "48210"] * 50})
    best = X.zip.isin(["00731", "20500"])
    policy = ODRL("linear", "linear", random_state=0).fit(X, **trial(best))
    assert (policy.predict(X) == best).all()


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    "pair",
    [
        ("north", "North."),
        ("north", "\uff4e\uff4f\uff52\uff54\uff48"),
        ("non-smoker", "non smoker"),
        ("type 1", "type-1"),
        ("O'Hare", "O\u2019Hare"),
        ("18-24", "18\u201324"),
        ("Zürich", "Zurich"),
        ("\u30ab", "\uff76"),
    ],
)
def test_labels_that_differ_only_in_their_marks_draw_a_warning_and_stay_apart(pair, dtype):
    with pytest.warns(DataWarning, match="differ only in punctuation"):
        assert len(levels(pair, dtype)) == 2


@strict
@pytest.mark.parametrize(
    "labels",
    [("A+", "A", "A-"), ("<65", ">65"), ("1.5 mg", "15 mg", "1-5 mg"), ("-1 SD", "1 SD"), ("-", "?", "x")],
)
def test_marks_that_carry_meaning_draw_none(labels):
    assert len(levels(labels, "category")) == len(labels)


def test_a_new_label_that_is_a_misspelling_is_named_as_one():
    schema = as_covariates({"region": ["north", "south"]}).schema
    with pytest.warns(DataWarning, match=r"'north\.' may be a misspelling of 'north'"):
        as_covariates({"region": ["north."]}, schema)


@pytest.mark.parametrize(
    ("labels", "control"),
    [
        (("Lev", "Lev+5FU", "Obs"), "Obs"),
        (("chemo", "Observation only"), "Observation only"),
        (("CBT", "wait-list"), "wait-list"),
        (("drug", "observation", "placebo"), "placebo"),
    ],
)
def test_the_usual_names_of_a_control_are_known(labels, control):
    coding = make_study(np.eye(2 * len(labels)), range(2 * len(labels)), treatment=2 * labels).coding
    assert (coding.labels[0], coding.control_known) == (control, True)


def test_free_text_is_pointed_to_its_argument():
    notes = pd.DataFrame({"note": [f"seen on ward {k}" for k in range(40)]})
    with pytest.warns(DataWarning, match="free text.*text="):
        warn_about_study(make_study(notes, np.arange(40), treatment=[0, 1] * 20))


@pytest.mark.parametrize("size", [1e-33, 1e-200, 1e200])
def test_a_column_of_extreme_size_is_brought_to_an_ordinary_one(size):
    table = as_covariates(np.array([[1, 2 * size, 7e30], [2, np.nan, 7e30], [3, 8 * size, 7e30]]))
    design = Design.from_dict(Design.fit(table).to_dict())
    assert design.names == ["x0", f"x1 / {size:.0e}", "x1 is missing", "x2 / 1e+30"]
    np.testing.assert_allclose(
        design.transform(table, np.float32), [[1, 2, 0, 7], [2, 5, 1, 7], [3, 8, 0, 7]]
    )


RULES = [
    TreeRule(depth=1),
    LinearRule(),
    KernelRule(penalty=0.01, bandwidth=1.0),
    NetRule(penalty=0.0, n_folds=2),
]


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: type(rule).__name__)
@pytest.mark.slow
def test_every_rule_learns_from_a_negligible_column_and_keeps_it_when_saved(rule, tmp_path):
    X = np.random.default_rng(1).normal(size=(200, 3)) * [1e-33, 1e-200, 1]
    ODRL(rule, "linear", random_state=0).fit(X, **trial(X[:, 0] > 0)).save(tmp_path / "model")
    assert np.mean(ODRL.load(tmp_path / "model").predict(X) == (X[:, 0] > 0)) > 0.9


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "sparse",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        lambda x: torch.tensor(x).to_sparse(),
        lambda x: torch.tensor(x).to_sparse_csr(),
        lambda x: pd.DataFrame(x).astype(pd.SparseDtype(float, 0)),
    ],
)
def test_a_sparse_matrix_is_read_as_its_dense_form(sparse):
    np.testing.assert_array_equal(as_covariates(sparse(np.eye(3))).values, np.eye(3))


def test_a_sparse_matrix_too_large_to_be_dense_is_refused():
    with pytest.raises(InputError, match="as a dense table would take"):
        as_covariates(scipy.sparse.coo_array((10**9, 10**4)))


CELL = st.sampled_from([1, 2.5, True, None, np.nan, np.inf, "a", "A", "1", "NA", "007", 10**30])


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.tuples(CELL, CELL, CELL), st.booleans())
@pytest.mark.slow
def test_one_row_is_read_as_it_would_be_in_a_long_table(row, has_gaps):
    schema = Schema((Column("x", None, has_gaps), Column("c", ("1", "a", "True"), has_gaps)))

    def read():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                values = schema.read(pd.DataFrame([row], columns=["C", "other", "x"])).values
            except InputError as error:
                return str(error)
        return repr(values.tolist()), [str(warning.message) for warning in caught]

    quick = read()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("odrl_torch.data.schema._FEW_ROWS", 0)
        assert quick == read()
