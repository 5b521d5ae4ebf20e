import bz2
import csv
import gzip
import io
import json
import lzma
import shutil
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from odrl_torch import memory
from odrl_torch.data.schema import as_covariates
from odrl_torch.errors import DataWarning, InputError, ODRLWarning
from odrl_torch.tables import decoding, source
from odrl_torch.tables.table import ReadOptions, TableFile

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "age,income,town\n50,1234.5,Zürich\n,-0.25,None\n7,20000,Le Mans\n"
FRAME = pd.DataFrame(
    {"age": [50, None, 7], "income": [1234.5, -0.25, 20000], "town": ["Zürich", "None", "Le Mans"]}
)
NAMES = list(FRAME)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def read(path, content=None, names=NAMES, **options):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return TableFile(path, names, ReadOptions(**options)).read(names)


def assert_clean(frame):
    found, expected = as_covariates(frame), as_covariates(FRAME)
    assert found.schema == expected.schema
    np.testing.assert_array_equal(found.values, expected.values)


SAME_TABLE = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": 'age  income town\r\n 50 1234.5 Zürich \r\nNA -0.25 None\r\n7 2e4 "Le Mans"',
    "R row names": '"age" "income" "town"\n"1" 50 1234.5 "Zürich"\n'
    '"2" NA -0.25 "None"\n"3" 7 20000 "Le Mans"\n',
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("20000", '"20,000"'),
    "thousands points": "age;income;town\n50;1.234,5;Zürich\n.;-0,25;None\n7;20.000;Le Mans\n",
    "thousands spaces": "age;income;town\n50;1\xa0234,5;Zürich\n;\u22120,25;None\n7;20 000;Le Mans\n",
    "padding": CLEAN.replace(",", " , ").replace("Le Mans", '"Le Mans"  '),
    "header case": CLEAN.replace("age,income", "AGE,Income"),
    "titles": "Trial export,,\n\nOutcome,income\n" + CLEAN,
    "group names above": "Who,Money,Where\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n").replace("town,", "town"),
    "JSON Lines": FRAME.to_json(orient="records", lines=True).replace('"age":null,', "") + "\n",
    "JSON Lines, old Mac": FRAME.to_json(orient="records", lines=True).replace("\n", "\r"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "split accents": CLEAN.replace("ü", "u\u0308"),
    **{
        f"missing as {gap}": CLEAN.replace("\n,", f"\n{gap},")
        for gap in ("NULL", "n/a", "None", "#N/A", "-", ".a")
    },
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("name", SAME_TABLE)
def test_a_text_file_gives_the_clean_table(path, name):
    assert_clean(read(path, SAME_TABLE[name]))


WRITERS = {
    "parquet": lambda path: FRAME.set_axis([9, 3, 4]).astype({"town": "category"}).to_parquet(path),
    "stata": lambda path: FRAME.astype({"town": "category"}).to_stata(path, version=118),
    "old stata": lambda path: FRAME.to_stata(path),
    "feather": lambda path: FRAME.to_feather(path, chunksize=2),
    "spss": lambda path: pyreadstat.write_sav(FRAME, path),
    "compressed spss": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "sas transport": lambda path: pyreadstat.write_xport(FRAME, path),
    "xlsx": lambda path: FRAME.to_excel(path, engine="openpyxl", startrow=2, startcol=1),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_binary_file_gives_the_clean_table_until_it_is_truncated(path, name, monkeypatch):
    monkeypatch.setattr(source, "_FRAME_CELLS", 20)
    WRITERS[name](path)
    assert_clean(read(path))
    with pytest.raises(InputError, match="truncated"):
        read(path, path.read_bytes()[:-40])


def test_a_western_code_page_is_read_aloud_and_any_other_is_asked_for(path):
    with pytest.warns(ODRLWarning, match="Windows-1252, giving 'Zürich'"):
        assert_clean(read(path, CLEAN.encode("cp1252")))
    with pytest.raises(InputError, match=r"Line 2.*--encoding"):
        read(path, CLEAN.replace("Zürich", "Москва").encode("cp1251"))
    assert read(path, encoding="cp1251").town.iloc[0] == "Москва"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (",,\n", "is empty"),
        ("age,income,town\n", "no rows"),
        (CLEAN + "1,2", "Row 5 .* has 2 cells"),
        (CLEAN + "1,2,Paris,France\n", "Row 5 .* has 4 cells"),
        ("age,income,town\n1,2,5,a\n2,3,5,b\n", "Row 2 .* has 4 cells"),
        (CLEAN.replace("None", '"None'), "Row 3 .* stray quotation mark"),
        (CLEAN.replace("7,", "seven,"), r"'age'.*'seven' in 1 row \(row 4\)"),
        ("age;income;town\n1;0,5;a\n2;1,5;a\n3;low;a\n", "'income'.*'low'"),
        ('age,income,town\n1,"1,234",a\n', "'1,234'.*--decimal"),
        ("age;income;town\n1;1.234;a\n", "'1.234'.*--decimal"),
        ("age;income;town\n1.5;2,5;a\n", "both '1.5'.*'2,5'"),
        (CLEAN.replace("income", "incom"), "no column 'income'. Did you mean 'incom'"),
        ("age,age,income,town\n1,2,3,a\n", "2 columns named 'age'"),
        (CLEAN.encode() + b"1,2,Gen\xe8ve\n", "Line 5 .* mixes encodings"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
        ('// exported\n{"age": 1}', "Line 1 .* not one JSON object"),
        ('[{"age": 1}]', "Line 1 .* not one JSON object"),
        ('{"age": 1}\n\n{"age": 2', "Line 3 .* not one JSON object"),
        ('{"age": [1], "income": 1, "town": "a"}', "'age' .* nested"),
        (CLEAN + "1,2\n1,2,3,4\n", "Row 5 .* has 2 cells"),
        (CLEAN + '1,2,"a"b\n', "Row 5 .* stray quotation mark"),
    ],
)
def test_an_ambiguous_or_broken_file_is_refused_with_its_cause(path, content, message):
    with pytest.raises(InputError, match=message):
        read(path, content)


def test_options_settle_what_is_ambiguous(path):
    content = "age;income;town\n-999;1.234;a\n"
    assert read(path, content, decimal=",").income.tolist() == [1234]
    assert read(path, decimal=".").income.tolist() == [1.234]
    assert read(path, decimal=".", missing=["-999.0"]).age.isna().all()
    assert read(path, "age^town\n1^a", ["age", "town"], delimiter="^").age.tolist() == [1]
    with pytest.raises(InputError, match="--sheet does not apply"):
        read(path, sheet="data")


def test_one_row_is_not_read_against_the_decimal_mark_of_the_fit(path):
    assert read(path, "age\tincome\ttown\n1\t1.234\ta\n").income.tolist() == [1.234]
    with pytest.raises(InputError, match="--decimal"):
        read(path, fitted_decimal=",")


def test_labels_that_resemble_numbers_or_gaps_stay_labels(path, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK", 16)
    frame = read(
        path, "band,code,test\n18_24,01,-\n25_34,02,-\n" + "18_24,x,+\n" * 3, ["band", "code", "test"]
    )
    assert frame.iloc[0].tolist() == ["18_24", "01", "-"]


def test_a_single_column_keeps_its_spaces_and_its_gaps(path):
    assert read(path, 'town\nLe Mans\n""\nLa Paz\n', ["town"]).town.tolist() == ["Le Mans", "", "La Paz"]


def test_a_total_row_draws_a_warning(path):
    with pytest.warns(ODRLWarning, match="Row 5 .* 'Total'"):
        read(path, CLEAN + "57,21234.25,Total\n")


@pytest.mark.parametrize("units", [",-,", "-,-,-"])
def test_a_row_of_units_draws_a_warning(path, units):
    with pytest.warns(DataWarning, match="Row 2 .* '-' where the rows below it have numbers"):
        read(path, CLEAN.replace("town\n", f"town\n{units}\n"))


@pytest.mark.parametrize("first", ["-,-,Zürich", "NA,NA,Bern", "-,3,Bern"])
def test_a_first_subject_with_gaps_is_not_taken_for_units(path, first):
    assert len(read(path, CLEAN.replace("town\n", f"town\n{first}\n"))) == 4


def test_the_sheet_with_the_columns_is_found_and_two_such_sheets_are_asked_about(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", "none"])
    for title, age in (("2023", 1), ("2024", "=1+1")):
        sheet = book.create_sheet(title)
        sheet.append(NAMES)
        sheet.append([age, 2, "a"])
        book.save(path)
        if title == "2023":
            assert read(path).age.tolist() == [1]
    with pytest.raises(InputError, match=r"'2023', '2024'.*--sheet"):
        read(path)
    with pytest.warns(ODRLWarning, match="formulas with no saved value"):
        read(path, sheet="2024")


def test_a_missing_extra_is_named(path, monkeypatch):
    WRITERS["xlsx"](path)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match=r"\[excel\]"):
        read(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_too_large_to_fit_is_refused_but_can_be_streamed(path, monkeypatch, pack):
    monkeypatch.setattr(memory, "machine_memory", lambda: 2**20)
    with pytest.raises(InputError, match="over the limit"):
        read(path, pack(b"age,income\n" + b"1234.567,1234.567\n" * 70_000), NAMES[:2])
    assert [len(chunk) for chunk, _ in TableFile(path).chunks(["age"])] == [10_000] * 7


def test_a_file_with_too_many_columns_is_refused(path):
    with pytest.raises(InputError, match="limit of 50,000"):
        read(path, "age," * memory.MAX_COLUMNS + "town\n")


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(st.floats(allow_nan=False, allow_infinity=False), st.text('ab é,;"\n\t|')), max_size=6
    ),
    st.sampled_from(",;\t| "),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
@example([(1e-05, ""), (1e-05, "")], ",", ",", "utf-8")
@pytest.mark.slow
def test_what_is_written_in_any_dialect_is_read_back_exactly(
    tmp_path_factory, rows, delimiter, mark, encoding
):
    rows = [(0.5, "a"), *rows]
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        written = [(repr(x).replace(".", mark), f"<{label}>") for x, label in rows]
        quoting = csv.QUOTE_ALL if delimiter == " " else csv.QUOTE_MINIMAL
        csv.writer(file, delimiter=delimiter, quoting=quoting).writerows([("x", "label"), *written])
    frame = read(path, names=["x", "label"])
    assert frame.x.tolist() == [x for x, _ in rows]
    assert [label.split() for label in frame.label] == [label.split() for _, label in written]


def workbook(path, rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)


def test_a_merged_cell_counts_in_each_of_its_rows(path):
    rows = [["Export"], NAMES, [50, 1, "Bern"], [51, 2], [], [52, 3], [53, None, "Genf"], [54, 5]]
    workbook(path, rows, "A1:C1", "C3:C6")
    frame = read(path)
    assert frame.town.fillna("gap").tolist() == ["Bern", "Bern", "Bern", "Genf", "gap"]
    assert frame.income.isna().tolist() == [False, False, False, True, False]


def test_a_footnote_below_a_sheets_table_draws_a_warning(path):
    workbook(path, [["id", *NAMES], *([k, 50, 1, "Bern"] for k in range(3)), ["Source: the registry"]])
    with pytest.warns(ODRLWarning, match="Row 5 .* says 'Source: the registry'"):
        read(path)


def test_error_cells_in_a_sheet_are_not_taken_for_missing_values(path):
    workbook(path, [NAMES, [50, 1, "Bern"], [51, "#DIV/0!", "Bern"], [52, None, "Bern"], [53, 2, "Bern"]])
    with pytest.raises(InputError, match=r"'#DIV/0!' in 1 row \(row 3\)"):
        read(path)


ODD = '|NA| | 5|007|-01|1e-05|TRUE|-|"7"|"a,b"|"a\nb"|"a"b|"|5"|a""b| "a"|\r|\0'
CELLS = st.sampled_from(["1", "2.5", "-0.125", "a"] * 6 + ODD.split("|"))


def slowly_split(text):
    """Each filled row's number and cells by Python's strict parser, or the number of the row at fault."""
    reader = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True, strict=True)
    rows, number = {}, 1
    try:
        for cells in reader:
            if any(map(source.is_filled, cells)):
                if len(cells) < 3 or any(map(source.is_filled, cells[3:])):
                    return number
                rows[number] = cells[:3]
            number = reader.line_num + 1
    except csv.Error:
        return number
    return rows


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.lists(CELLS, min_size=3, max_size=3) | st.lists(CELLS, max_size=4), min_size=1, max_size=4),
    st.sampled_from([5, 2**20]),
)
@pytest.mark.slow
def test_cells_and_row_numbers_are_those_of_pythons_strict_parser(tmp_path_factory, rows, block):
    path, text = tmp_path_factory.getbasetemp() / "odd.csv", "\n".join(map(",".join, [NAMES, "000", *rows]))
    path.write_bytes(text.encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "_BLOCK", block)
        try:
            frame = TableFile(path, NAMES, ReadOptions(delimiter=",")).read(NAMES, text=NAMES)
            found = {1: NAMES} | dict(zip(frame.index, frame.to_numpy().tolist(), strict=True))
        except InputError as error:
            found = int(str(error).split()[1])
    assert found == slowly_split(text)


@pytest.mark.parametrize("block", [9, 30, 47, 2**20])
@pytest.mark.parametrize("delimiter", [",", "\xa7"])
def test_quotes_empty_rows_and_line_breaks_in_cells_survive_any_cut(path, monkeypatch, block, delimiter):
    monkeypatch.setattr(decoding, "_BLOCK", block)
    text = "n,note,zip\r\n" + '1,"a, ""b""",007,\r\n\r\n,\r\nNA, "c,\r\n d" ,12\r\n' * 9 + "\r\n"
    path.write_bytes(text.replace(",", delimiter).encode())
    table = TableFile(path, options=ReadOptions(delimiter=delimiter))
    frame = table.read(table.names).fillna(-1)
    rows = [[1, f'a{delimiter} "b"', "007"], [-1, f"c{delimiter}\r\n d", "12"]]
    assert frame.to_numpy().tolist() == rows * 9
    assert (frame.index[-2:].tolist(), table.empty_rows) == ([42, 45], 18)


def test_a_long_cell_beside_a_ragged_row_is_read(path):
    frame = read(path, CLEAN + f'1,2,"{"word " * 40_000}",\n')
    assert len(frame.town.iloc[-1]) == 200_000


def test_a_parquet_folder_is_read_in_the_order_that_pandas_reads_it(path):
    pd.DataFrame({"id": [1, 2], "site": ["north", "north-east"]}).to_parquet(path, partition_cols=["site"])
    assert read(path, names=["id"]).id.tolist() == pd.read_parquet(path).id.tolist()


def test_rows_keep_their_numbers_from_block_to_block(path, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK", 40)
    lines = ["Export\n", '"age\n",income,town\n', *["1,2.5,a\n"] * 40, '1,2,"b\nc"\n', "\n", "3,4,d\n"]
    assert read(path, "".join(lines)).index.tolist() == [*range(4, 45), 47]
    with pytest.raises(InputError, match=r"Line 48 .* mixes"):
        read(path, "".join(lines).replace("Export", "é").encode() + b"1,2,\xe8\n")
    with pytest.raises(InputError, match=r"Line 48 .* not utf-8"):
        read(path, encoding="utf-8")


def test_a_code_far_down_the_file_makes_the_whole_column_codes(path, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK", 40)
    frame = read(
        path, "zip,day,dose\n" + "48210,2020-01-05,1e-05\n" * 9 + "00731,2020-01-06,0\n", ["zip", "dose"]
    )
    assert frame.zip.tolist() == ["48210"] * 9 + ["00731"]
    assert frame.dose.tolist() == [1e-5] * 9 + [0]


def test_padded_decimals_stay_quantities_with_a_warning(path, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK", 8)
    with pytest.warns(DataWarning, match=r"'dose' is read as a quantity.*'07'"):
        frame = read(path, "dose;n\n" + "07;1\n" * 5 + "08,5;1\n", ["dose", "n"])
    assert frame.dose.tolist() == [7] * 5 + [8.5]


def test_codes_for_a_model_that_took_them_for_numbers_are_numbers_with_a_warning(path):
    path.write_text("zip,n\n00731,1\n")
    with pytest.warns(DataWarning, match="leading zeros"):
        [(chunk, copied)] = TableFile(path).chunks(["zip"], verbatim=["zip"])
    assert (chunk.zip.tolist(), copied.zip.tolist()) == ([731], ["00731"])


@pytest.fixture
def survey(path):
    frame = pd.DataFrame(
        {"sex": [1, 2, 9, 1], "age": [50, 999, 61, 70], "pain": [1, 3, 5, 2], "mood": [1, 2, 3, 8]}
    )
    labels = {
        "sex": {1: "male", 2: "female", 9: "refused"},
        "age": {999: "unknown"},
        "pain": {1: "none", 5: "worst"},
        "mood": {1: "low", 2: "fair", 3: "high", 8: "not asked"},
    }
    missing = {"sex": [9], "age": [{"lo": 990, "hi": 999}]}
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges=missing)
    return path


def test_spss_gives_its_value_labels_and_its_missing_codes(survey):
    frame = read(survey, names=["sex", "age", "mood"], missing=["8"]).astype(object).fillna(-1)
    assert frame.to_dict("list") == {
        "sex": ["male", "female", -1, "male"],
        "age": [50, -1, 61, 70],
        "mood": ["low", "fair", "high", -1],
    }


def test_a_scale_with_labels_keeps_its_numbers(survey):
    with pytest.warns(DataWarning, match=r"'pain' has labels for only some .*'1 = none'"):
        assert read(survey, names=["pain"]).pain.tolist() == [1, 3, 5, 2]
    frame = TableFile(survey).read(["mood", "sex"], scales=["mood", "sex"])
    assert (frame.mood.iloc[0], frame.sex.iloc[0]) == (1, "male")
    [(chunk, _)] = TableFile(survey).chunks(["mood", "sex"], text=["sex"])
    assert chunk.iloc[0].tolist() == [1, "male"]


def test_sas_gives_the_labels_of_the_catalog_beside_it(tmp_path):
    # FRAME as ReadStat's library writes it, with the special missing value .R and the towns as 1, 2 and 3.
    sas = Path(__file__).with_name("sas")
    path = Path(shutil.copy(sas / "towns.sas7bdat", tmp_path))
    assert read(path).town.tolist() == [1, 2, 3]
    shutil.copy(sas / "towns.sas7bcat", tmp_path / "formats.sas7bcat")
    assert_clean(read(path))
    with pytest.raises(InputError, match="truncated"):
        read(path, path.read_bytes()[:-4000])


def test_a_transport_file_with_two_tables_is_refused(path):
    WRITERS["sas transport"](path)
    with pytest.raises(InputError, match="several tables"):
        read(path, path.read_bytes() + path.read_bytes()[240:])


def test_a_key_that_first_appears_late_is_a_column(path):
    records = [{"age": 1}] * 200 + [{"age": 2, "zip": "007"}]
    assert read(path, "\n".join(map(json.dumps, records)), ["age", "zip"]).loc[201].tolist() == [2, "007"]


def test_a_parquet_folder_is_one_table_with_its_partitions_as_columns(path):
    FRAME.to_parquet(path, partition_cols=["town"])
    (path / "_SUCCESS").touch()
    assert_clean(read(path).iloc[::-1])
    (path / "late.parquet").write_text(CLEAN)
    with pytest.raises(InputError, match=r"must hold only Parquet files.*late.parquet is not"):
        read(path)
    FRAME[["age"]].to_parquet(path / "late.parquet")
    with pytest.raises(InputError, match=r"late.parquet has no column 'income'"):
        read(path)
