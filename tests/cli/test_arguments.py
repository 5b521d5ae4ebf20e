import subprocess
import sys
from pathlib import Path

import pytest

from odrl_torch.cli import main, ranks
from odrl_torch.cli.config import dump_config, parse
from odrl_torch.cli.options import COMMANDS, flag, options_of
from odrl_torch.datasets.rhc import NOT_COVARIATES
from odrl_torch.errors import InputError

ROOT = Path(__file__).parents[2]


@pytest.fixture
def configured(tmp_path):
    def settings(text, *flags, encoding="utf-8"):
        (tmp_path / "run.yaml").write_text(text, encoding=encoding)
        return parse(["fit", "--config", str(tmp_path / "run.yaml"), *flags])[1]

    return settings


@pytest.mark.parametrize("label", ["No", "None", "007", "1.10", "-1", "off", "Zürich", "2024-01-01"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_labels_stay_text_in_flags_and_configs(configured, label, encoding):
    assert configured(f"control: {label}", encoding=encoding)["control"] == label
    assert parse(["fit", "--control", label])[1]["control"] == label


def test_flags_override_the_config_key_by_key(configured):
    text = "dataset: dgp1\nrows: 9\nevaluate: Yes\nlower-is-better: true\ndrop: a, b\n"
    text += "rule: {name: tree, depth: 3, max_bins: 8}"
    found = configured(text, "my.csv", "--rule.depth=1", "--evaluate", "false", "--features", "c")
    assert (found["rule"], found["rule_settings"]) == ("tree", {"depth": 1, "max_bins": 8})
    assert (found["data"], found["dataset"], found["rows"]) == ("my.csv", None, None)
    assert (found["evaluate"], found["lower_is_better"], found["drop"]) == (False, True, None)
    assert configured(text, "--rule", "linear")["rule_settings"] == {}


def test_the_recorded_config_gives_back_the_settings(configured):
    flags = [
        "in.csv",
        "--drop",
        '"a, b",null',
        "--drop",
        "no",
        "--missing",
        "-9,-99",
        "--cost",
        "=1=2,b=price",
    ]
    flags += ["--delimiter", "\t", "--budget", "1e-5", "--rule.rate", "1e-5", "--trainer.devices", "0,1"]
    settings = parse(["fit", *flags, "--control", "null", "--seed", "0"])[1]
    assert (settings["drop"], settings["missing"]) == (["a, b", "null", "no"], ["-9", "-99"])
    assert (settings["rule_settings"], settings["trainer_settings"]) == ({"rate": 1e-5}, {"devices": [0, 1]})
    assert (settings["control"], settings["cost"]) == ("null", {"=1": "2", "b": "price"})
    assert configured(dump_config(settings)) | {"config": None} == settings


def test_data_is_also_looked_for_beside_the_config(configured, tmp_path):
    (tmp_path / "beside.csv").touch()
    assert configured("data: beside.csv")["data"] == str(tmp_path / "beside.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tretment: a", "unknown setting 'tretment'. Did you mean 'treatment'"),
        ("seed: 1\nseed: 2", "line 2: 'seed' is given twice"),
        ("seed: 1.5", "seed in .* must be a whole number"),
        ("budget: 20%", "a number such as 0.2"),
        ("outcome: [a, b]", "a single value"),
        ("trainer: gpu", "takes a mapping"),
        ("drop: [a\nseed: 1", "not valid YAML at line 2"),
        ("rule:\n\tname: tree", "line 2: .* Indent with spaces"),
        ("", "holds none"),
    ],
)
def test_a_bad_config_is_refused_with_its_cause(configured, text, message):
    with pytest.raises(InputError, match=message):
        configured(text)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fti", "Did you mean 'fit'"),
        ("fit a.csv --outcom y", "Did you mean '--outcome'"),
        ("fit a.csv --outcome", "needs a value"),
        ("fit a.csv b.csv", "b.csv"),
        ("fit a.csv --outcome y", "needs --treatment"),
        ("fit", "either a file or"),
        ("fit --dataset dgp1 --drop x1", "--drop describes a file"),
        ("fit --dataset dgp1 --clip 0.1", "only with --evaluate"),
        ("fit --config nowhere.yaml", "no config file"),
        ("predict run", "required: FILE"),
        ("predict run a.csv --rule.depth 3", "no option --rule.depth"),
        ("predict run a.csv --out a.xlsx", "must end in .csv"),
        ("predict run a.csv --out a.csv --overwrite", "is the input file"),
    ],
)
def test_bad_arguments_get_one_line_and_status_2(words, message, capsys):
    assert main(words.split()) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err


@pytest.mark.slow
def test_help_loads_no_numerical_library():
    program = """if True:
        import contextlib, sys
        from odrl_torch.cli import main
        for words in (["--help"], ["fit", "--help"], ["predict", "-h"], ["evaluate", "-h"]):
            with contextlib.suppress(SystemExit):
                main(words)
        assert not {"numpy", "pandas", "torch"} & set(sys.modules)"""
    printed = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert printed.count("usage: odrl") == 4


def test_the_manual_names_every_option():
    manual = "".join((ROOT / "docs" / page).read_text("utf-8") for page in ("command-line.md", "input.md"))
    assert [name for command in COMMANDS for name in options_of(command) if flag(name) not in manual] == []


def test_the_rhc_config_and_loader_leave_out_the_same_columns():
    assert set(parse(["fit", "--config", str(ROOT / "configs/rhc.yaml")])[1]["drop"]) == set(NOT_COVARIATES)


def test_rank_variables_count_only_in_a_parallel_fit_whose_processes_share_a_seed(monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "3")
    monkeypatch.setenv("SLURM_NTASKS", "4")
    assert (ranks.is_first({}), ranks.inherited_seed({}), ranks.is_first({"devices": 4})) == (
        True,
        None,
        False,
    )
    with ranks.sharing_seed(7):
        assert ranks.inherited_seed({"devices": 4}) == 7
    with pytest.raises(InputError, match="Give --seed"):
        ranks.inherited_seed({"devices": 4})


def test_a_flag_adds_to_the_columns_that_the_config_drops(configured):
    assert configured("drop: [death, id]", "--drop", "id,site")["drop"] == ["death", "id", "site"]
