import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from odrl_torch import memory
from odrl_torch.data.design import Design
from odrl_torch.data.schema import Column, Schema, as_covariates
from odrl_torch.errors import InputError, ODRLWarning

pytestmark = pytest.mark.filterwarnings("error")

CELLS = {
    "age": [50, None, 70, 20],
    "region": ["south", "north", None, "south"],
    "smoker": [True, False, True, None],
}
VALUES = [[50, 1, 1], [np.nan, 0, 0], [70, np.nan, 1], [20, 1, np.nan]]
SCHEMA = Schema(
    (Column("age", None, True), Column("region", ("north", "south"), True), Column("smoker", None, True))
)


@pytest.mark.parametrize(
    "table",
    [
        CELLS,
        pd.DataFrame(CELLS),
        pd.DataFrame(CELLS).to_dict("records"),
        pd.DataFrame(CELLS, dtype=object),
        pd.DataFrame(CELLS).convert_dtypes(),
        pd.DataFrame(CELLS).convert_dtypes(dtype_backend="pyarrow"),
        pd.DataFrame(CELLS).astype({"region": pd.CategoricalDtype(["west", "south", "north"])}),
        pd.DataFrame(
            CELLS | {"age": [Decimal(50), " NA", " 70 ", "2e1"], "smoker": ["TRUE", "false", 1, ""]}
        ),
        pl.DataFrame(CELLS),
        pl.DataFrame(CELLS).lazy(),
        pl.DataFrame(CELLS, schema_overrides={"region": pl.Enum(["south", "north"])}),
    ],
)
def test_every_kind_of_frame_gives_the_same_covariates(table):
    for covariates in (as_covariates(table), as_covariates(table, SCHEMA)):
        assert covariates.schema == SCHEMA
        np.testing.assert_array_equal(covariates.values, VALUES)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        lambda x: x.astype(np.int8),
        lambda x: x.astype(">f8"),
        lambda x: x.astype(str),
        lambda x: torch.tensor(x, requires_grad=True),
        lambda x: torch.tensor(x, dtype=torch.bfloat16),
    ],
)
def test_arrays_and_tensors_keep_their_values(convert):
    x = np.arange(6.0).reshape(3, 2)
    np.testing.assert_array_equal(as_covariates(convert(x)).values, x)


def test_masked_cells_are_missing():
    values = as_covariates(np.ma.masked_equal([[1], [-999]], -999)).values
    np.testing.assert_array_equal(values, [[1], [np.nan]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_float_arrays_are_not_copied(dtype):
    x = np.random.default_rng(0).normal(size=(9, 3)).astype(dtype)
    covariates = as_covariates(torch.from_numpy(x))
    assert np.shares_memory(Design.fit(covariates).transform(covariates, dtype), x)


def test_inputs_are_not_modified():
    frame, array = pd.DataFrame(CELLS), np.array(VALUES)
    for table in (frame, array):
        covariates = as_covariates(table)
        Design.fit(covariates).transform(covariates)
    pd.testing.assert_frame_equal(frame, pd.DataFrame(CELLS))
    np.testing.assert_array_equal(array, VALUES)


def test_columns_are_matched_by_name_and_a_missing_one_is_named():
    frame = pd.DataFrame(CELLS).assign(extra=pd.Timestamp(0))[["smoker", "extra", "age", "region"]]
    np.testing.assert_array_equal(as_covariates(frame.rename(columns={"age": " AGE"}), SCHEMA).values, VALUES)
    with pytest.raises(InputError, match=r"no column 'region'.*Did you mean 'regoin'"):
        as_covariates(frame.rename(columns={"region": "regoin"}), SCHEMA)


def test_one_column_never_stands_in_for_two():
    schema = as_covariates({"t": [1], "T": [2]}).schema
    assert as_covariates({"T": [2], "t": [1]}, schema).values.tolist() == [[1, 2]]
    with pytest.raises(InputError, match="no column 'T'"):
        as_covariates({"t": [1]}, schema)


def test_an_array_is_matched_to_named_columns_by_position_with_a_warning():
    schema = as_covariates({"a": [1], "b": [2]}).schema
    with pytest.warns(ODRLWarning, match="taken to be 'a', 'b'"):
        as_covariates(np.ones((1, 2)), schema)
    with pytest.raises(InputError, match=r"has 3 features.*expecting 2"):
        as_covariates(np.ones((1, 3)), schema)


def test_a_new_level_warns_and_is_none_of_the_known_ones():
    fitted = as_covariates({"region": ["south", "north"]})
    new = pd.DataFrame({"region": pd.Categorical(["SOUTH", "east", "north"], ["east", "SOUTH", "north"])})
    with pytest.warns(ODRLWarning, match="did not see: 'east'"):
        covariates = as_covariates(new, fitted.schema)
    assert Design.fit(fitted).transform(covariates).tolist() == [[0, 1], [0, 0], [1, 0]]


def test_a_missing_value_first_met_at_predict_warns_and_gets_the_median():
    fitted = as_covariates({"x": [1.0, 2.0, 9.0]})
    with pytest.warns(ODRLWarning, match="in 'x', where the fit saw none"):
        covariates = as_covariates({"x": [None]}, fitted.schema)
    assert Design.fit(fitted).transform(covariates).tolist() == [[2.0]]


def test_letter_case_is_merged_aloud_unless_the_column_is_categorical():
    genotypes = pd.DataFrame({"g": ["AA", "Aa", "aa", "aa"]})
    with pytest.warns(ODRLWarning, match="letter case"):
        assert as_covariates(genotypes).schema.columns[0].levels == ("aa",)
    schema = as_covariates(genotypes.astype("category")).schema
    assert as_covariates(genotypes, schema).values.ravel().tolist() == [0, 1, 2, 2]


def test_numeric_levels_match_however_they_are_written():
    schema = as_covariates(pd.DataFrame({"site": pd.Categorical([10, 2])})).schema
    assert as_covariates({"site": ["2.0", 10.0, "02"]}, schema).values.ravel().tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([1, 2, "high", 4], r"'high' in 1 row \(row 2\)"),
        (["<0.1"] * 50 + list(range(30)), "'<0.1' in 50 rows"),
        ([f"{k}%" for k in range(30)], "should hold numbers"),
        ([f"{k},5" for k in range(30)], "should hold numbers"),
        ([1, np.inf], r"infinite in 1 row \(row 1\)"),
        (pd.date_range("2024-01-01", periods=2), "dates"),
        (pd.to_timedelta([1, 2], "D"), "dates"),
        (["31/01/2024", "NA"], "dates"),
        (["2024-01-31T10:00:00Z"], "dates"),
        (["05JAN2024"], "dates"),
        ([[1], [2]], "nested"),
        ([1j, 2], "real numbers"),
        ([f"id{k}" for k in range(memory.MAX_LEVELS + 1)], "5,001 different labels"),
    ],
)
def test_a_column_that_would_be_misread_is_refused_by_name(cells, message):
    with pytest.raises(InputError, match=message) as error:
        as_covariates(pd.DataFrame({"lab": cells}))
    assert "'lab'" in str(error.value)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.ones(3), "Reshape"),
        (np.ones((0, 3)), "0 sample"),
        ([[1, 2], [3]], "rectangular"),
        (pd.DataFrame([[1, 2]], columns=["a", "a "]), "2 columns named 'a'"),
        (np.ones((1, memory.MAX_COLUMNS + 1)), "limit of 50,000"),
    ],
)
def test_a_table_of_the_wrong_shape_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        as_covariates(table)


def test_an_encoding_too_large_for_memory_is_refused_before_it_is_built(monkeypatch):
    covariates = as_covariates({"age": np.arange(4000), "town": [f"t{k % 900}" for k in range(4000)]})
    monkeypatch.setattr(memory, "machine_memory", lambda: 2**22)
    with pytest.raises(InputError, match=r"901 encoded columns.*'town = "):
        Design.fit(covariates)


def test_spread_survives_large_offsets_huge_values_and_constants():
    noise = np.random.default_rng(0).normal(size=500)
    covariates = as_covariates(np.column_stack([1e12 + noise, 1e300 * noise, np.full(500, 0.1)]))
    design = Design.fit(covariates)
    np.testing.assert_allclose(design.scale * design.unit, [noise.std(), 1e300 * noise.std(), 1], rtol=1e-4)
    assert design.center[2] == 0.1
    assert np.isfinite(design.transform(covariates, np.float32)).all()


ROWS = st.tuples(st.none() | st.floats(-1e6, 1e6), st.sampled_from([None, "a", "b c", "None", "=1"]))


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(ROWS, max_size=12))
def test_encoding_matches_pandas_and_does_not_depend_on_other_rows(rows):
    frame = pd.DataFrame([(0.5, "a"), *rows], columns=["x", "g"])
    covariates = as_covariates(frame)
    design = Design.from_dict(Design.fit(covariates).to_dict())
    slow = pd.get_dummies(frame.fillna({"x": frame.x.median()}), prefix_sep=" = ")
    slow = slow.join(frame.isna().loc[:, frame.isna().any()].add_suffix(" is missing"))
    assert sorted(design.names) == sorted(slow)
    expected = slow[design.names].to_numpy(float)
    np.testing.assert_allclose(design.transform(covariates), expected)
    np.testing.assert_allclose(design.center, expected.mean(axis=0), atol=1e-6)
    schema = Schema.from_dict(covariates.schema.to_dict())
    with warnings.catch_warnings(action="error"):
        last = as_covariates([frame.iloc[-1].to_dict()], schema)
    np.testing.assert_array_equal(design.transform(last), design.transform(covariates)[-1:])
