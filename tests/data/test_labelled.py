"""Stata, SPSS and SAS share one treatment of codes, labels and encodings."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from odrl_torch.data.schema import as_covariates
from odrl_torch.errors import DataWarning, InputError
from odrl_torch.tables import source
from odrl_torch.tables.table import ReadOptions, TableFile

pytestmark = pytest.mark.filterwarnings("error")

WRITERS = {
    "stata": pyreadstat.write_dta,
    "stata 12": lambda *given, **options: pyreadstat.write_dta(*given, version=12, **options),
    "spss": pyreadstat.write_sav,
    "sas": lambda *given: pyreadstat.write_xport(*given, file_format_version=5),
}


@pytest.fixture(params=["stata", "stata 12", "spss"])
def labelled(request, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_FRAME_CELLS", 1)  # eight rows a read

    def table(codes, labels, **options):
        frame = pd.DataFrame({"c": codes})
        WRITERS[request.param](frame, tmp_path / "table", variable_value_labels={"c": labels})
        return TableFile(tmp_path / "table", ["c"], ReadOptions(**options))

    return table


def values(table):
    return table.read(["c"]).c.astype(object).fillna("gap").tolist()


@pytest.mark.parametrize(
    "labels", [{4: "4 or more"}, {1: "low", 2: "", 3: " ", 4: "high"}, {1: "low", 2: "2", 3: "3", 4: "high"}]
)
def test_a_number_with_some_labels_stays_a_number(labelled, labels):
    with pytest.warns(DataWarning, match="labels for only some"):
        assert values(labelled([1, 2, 3, 4] * 5, labels)) == [1, 2, 3, 4] * 5


def test_codes_may_share_a_label(labelled):
    table = labelled([1] * 9 + [2, 3, np.nan], {1: "North", 2: "Other", 3: "Other"})
    assert values(table) == ["North"] * 9 + ["Other", "Other", "gap"]


def test_labels_that_are_numbers_and_a_word_are_a_category(labelled):
    frame = labelled([1, 2, 3], {1: "0", 2: "1", 3: "2 or more"}).read(["c"])
    assert as_covariates(frame).schema.columns[0].levels == ("0", "1", "2 or more")


@pytest.mark.parametrize("written", ["99", "Refused"])
def test_a_missing_value_is_named_by_its_code_or_its_label(labelled, written):
    assert values(labelled([50, 99, 61], {99: "refused"}, missing=[written])) == [50, "gap", 61]


def test_a_value_is_found_by_its_code_or_its_label(labelled):
    table = labelled([0, 1, 2], {0: "placebo", 1: "2", 2: "drug"})
    assert [table.label_of("c", text) for text in ("0", "Drug", "2", "7")] == ["placebo", "drug", "2", "7"]


def test_labels_of_text_codes_are_used_even_where_some_lack_one(tmp_path):
    frame = pd.DataFrame({"c": ["M", "F", "X", ""]})
    pyreadstat.write_sav(frame, tmp_path / "t", variable_value_labels={"c": {"M": "male", "F": "female"}})
    assert values(TableFile(tmp_path / "t")) == ["male", "female", "X", ""]


@pytest.fixture(params=WRITERS)
def with_bytes(request, tmp_path):
    def read(data, **options):
        path = tmp_path / "table"
        WRITERS[request.param](pd.DataFrame({"c": ["Lund", "Q" * len(data)]}), path)
        path.write_bytes(path.read_bytes().replace(b"Q" * len(data), data))
        return values(TableFile(path, options=ReadOptions(**options)))[1]

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("Malmö", "latin-1"), ("Москва", "cp1251"), ("東京都", "shift_jis"), ("Łódź à", "utf8")],
)
def test_any_of_pythons_encodings_can_be_named(with_bytes, text, encoding):
    assert with_bytes(text.encode(encoding), encoding=encoding) == text


def test_an_encoding_that_is_not_named_is_found_or_asked_for(with_bytes):
    assert with_bytes("Malmö".encode()) == "Malmö"
    assert with_bytes("Malmö".encode("cp1252")) == "Malmö"
    with pytest.warns(DataWarning, match=r"does not state its encoding.*--encoding"):
        with_bytes("Москва".encode("cp1251"))
    with pytest.raises(InputError, match="must be a name such as"):
        with_bytes(b"Bern", encoding="klingon")
