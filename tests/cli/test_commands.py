import io
import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from tests.posing import ab, simulated
from tvmodel._runtime.progress import stage
from tvmodel.cli import commands, main, terminal

FIT = ["--outcome", "y", "--arm", "arm", "--control", "control", "--level", "0.0001"]
KPI = [
    "--numerator",
    "revenue",
    "--denominator",
    "volume",
    "--period",
    "week",
    "--before",
    "1",
    "--after",
    "2",
]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for home in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(home, str(tmp_path))
    frame = simulated(
        lambda f: 1.0 * (f["size"] == "L"),
        rows=3000,
        size=list("SML"),
        day=["Mon", "Tue", "Wed"],
        age=range(60),
    )
    frame.assign(user=np.arange(3000) % 500, d=2, x=frame["y"] + frame["age"] % 2).to_csv(
        "ab.csv", index=False
    )

    def run(*arguments):
        code = main(arguments)
        return code, *capsys.readouterr()

    return run


def test_the_demo_finds_example_1(run):
    code, out, _ = run("demo")
    assert code == 0
    assert "x1 in {4, 5, 6, 7} and x3 in {3, 4}" in out


def test_fit_shows_its_guesses_and_writes_each_format(run, tmp_path):
    _, out, _ = run(
        "fit",
        "ab.csv",
        *FIT,
        "--covariates",
        "size, day,age",
        "--json",
        "f.json",
        "--csv",
        "f.csv",
        "--html",
        "f.html",
    )
    assert "Nominal: size; cyclic: day; ordinal, cut at round values: age." in out
    assert f"{tv.load('f.json')}\n" == out
    assert all(
        "size = L" in (tmp_path / name).read_text(encoding="utf-8") for name in ("f.csv", "f.html")
    )


def test_flags_override_topologies(run, tmp_path):
    (tmp_path / "edges.csv").write_text("from,to\nMon,Tue\nTue,Wed\n")
    _, out, _ = run(
        "fit",
        "ab.csv",
        *FIT,
        "--ordinal",
        "size=S,M,L",
        "--graph",
        "day=edges.csv",
        "--bins",
        "age=0,30,60",
        "--level",
        "0.05",
        "--order",
        "1",
        "--json",
    )
    found = {c["name"]: (c["topology"], len(c["levels"])) for c in json.loads(out)["covariates"]}
    assert found == {"size": ("ordinal", 3), "day": ("graph", 3), "age": ("ordinal", 2)}


def test_flags_that_agree_on_a_topology_may_both_be_given(run):
    flags = ["--nominal", "size,size", "--ordinal", "age", "--bins", "age=4", "--json"]
    covariates = json.loads(run("fit", "ab.csv", *FIT, *flags)[1])["covariates"]
    assert [(c["name"], len(c["levels"])) for c in covariates] == [("size", 3), ("age", 4)]


def test_flags_reach_the_library(run):
    _, out, _ = run(
        "fit",
        "ab.csv",
        *FIT,
        "--nominal",
        "size",
        "--denominator",
        "d",
        "--unit",
        "user",
        "--adjust",
        "age",
        "--holdout",
        "0.3",
        "--seed",
        "4",
    )
    data = tv.experiment(
        "ab.csv",
        outcome="y",
        arm="arm",
        control="control",
        denominator="d",
        unit="user",
        adjust="age",
    )
    assert out == f"{tv.Model(tv.nominal('size')).fit(data, holdout=0.3, seed=4, level=1e-4)}\n"


def test_aggregated_rows_are_taken(run):
    rows = (
        tv.read("ab.csv")
        .to_pandas()
        .groupby(["size", "arm"])["y"]
        .agg(y="mean", n="count", v="var")
    )
    rows.to_csv("sums.csv")
    summed = run("fit", "sums.csv", *FIT, "--nominal", "size", "--count", "n", "--var", "v")[1]
    whole = run("fit", "ab.csv", *FIT, "--nominal", "size")[1]
    assert summed == whole.replace("4 health checks", "2 health checks")


def test_each_arm_is_compared_with_the_control(run):
    simulated(lambda f: 0, rows=900, a=[1, 2]).assign(arm=["control", "B/1", "C"] * 300).to_csv(
        "abc.csv", index=False
    )
    _, out, _ = run("fit", "abc.csv", *FIT, "--covariates", "a", "--json", "f.json")
    assert out.endswith(f"{tv.load('f.B-1.json')}\n\n{tv.load('f.C.json')}\n")
    assert out.count("against control") == 4  # in the overview, and in each report


def test_diagnose_reads_standard_input(run, monkeypatch):
    text = tv.datasets.example3().to_csv(index=False, sep=";", decimal=",")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode("utf-16"))))
    code, out, _ = run("diagnose", "-", *KPI, "--csv")
    assert code == 0
    assert out.splitlines()[1].split(",")[1:3] == ["os = Android", "mix"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["none.csv", "--covariates", "size"], "none.csv"),
        (["ab.csv", "--covariates", "sise"], "Did you mean 'size'?"),
        (
            ["ab.csv", "--covariates", "size", "--control", "A"],
            "--control 'A' is not in column 'arm'",
        ),
        (
            ["ab.csv", "--covariates", "size", "--outcome", "day"],
            "--outcome 'day' must hold numbers",
        ),
        (["ab.csv", "--covariates", "size", "--holdout", "2"], "--holdout 2 is out of range"),
        (["ab.csv", "--ordinal", "size"], "--ordinal NAME=A,B,C"),
        (["ab.csv", "--graph", "day=bare.csv"], "starts with an edge"),
        (["ab.csv", "--nominal", "age", "--bins", "age=3"], "two topologies"),
        (["ab.csv", "--covariates", "size", "--csv", "ab.csv"], "same as an input"),
        (["ab.csv", "--covariates", "size", "--html", "no/page.html"], "folder that exists"),
        (["ab.csv", "--nominal", "size", "--count", "m", "--var", "d"], "--count 'm' is not a"),
        (["ab.csv", "--nominal", "size", "--count", "d", "--var", "w"], "--var 'w' is not a"),
        (["ab.csv", "--bins", "age=1"], "--bins 1 is out of range"),
        (["ab.csv", "--nominal", "size", "--json", "--csv"], "both go to standard output"),
        (["~/ab.csv", "--nominal", "size", "--csv", "ab.csv"], "same as an input"),
        (["a*.csv", "--nominal", "size", "--csv", "ab.csv"], "same as an input"),
        (["ab.csv", "--segment", "size"], "lacks a value"),
        (["ab.csv", "--per", "unit"], "it needs --unit"),
    ],
)
def test_an_error_is_one_line_and_exit_code_1(run, tmp_path, arguments, message):
    (tmp_path / "bare.csv").write_text("Mon,Tue\nTue,Wed\n")
    code, out, err = run("fit", *FIT, *arguments)
    assert (code, out, err.count("\n")) == (1, "", 1)
    assert message in err


def test_ctrl_c_is_clean_even_if_a_library_disguises_it(run, monkeypatch):
    def interrupted(options):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise RuntimeError("Query interrupted") from None

    monkeypatch.setattr(commands, "demo", interrupted)
    assert run("demo") == (130, "", "tvmodel: interrupted\n")


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_is_shown_in_a_terminal_only(is_terminal, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

    monkeypatch.setattr(terminal.Status, "_tick", lambda self: self._show(self._stage))
    with terminal.Status(stream := Stream()) as status:
        stage("counting")
    assert status._stage == "counting"
    assert bool(stream.getvalue()) == is_terminal


def test_the_command_runs_as_a_program_and_imports_little():
    def python(*arguments):
        return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)

    assert python("-m", "tvmodel", "--version").stdout == f"tvmodel {tv.__version__}\n"
    assert python("-m", "tvmodel", "fit").returncode == 2
    heavy = "{'cvxpy', 'duckdb', 'matplotlib', 'numba'}"
    assert (
        python(
            "-c", f"import sys; from tvmodel import *; print({heavy} & sys.modules.keys())"
        ).stdout
        == "set()\n"
    )


def test_a_saved_fit_is_measured_on_other_data(run):
    run("fit", "ab.csv", *FIT, "--nominal", "size", "--json", "f.json")
    code, out, _ = run("refit", "f.json", "ab.csv", *FIT[:-2], "--outcome", "age")
    expected = tv.load("f.json").refit(ab("ab.csv", outcome="age"))
    assert (code, out) == (0, f"{expected}\n")
    assert "same as an input" in run("refit", "f.json", "ab.csv", *FIT[:-2], "--json", "f.json")[2]


def test_several_metrics_and_own_segments_with_no_covariate(run):
    flags = "--outcome", "y,x", "--familywise", "--segment", "size=S,M;age=30..", "--cap", "0.99"
    _, out, _ = run("fit", "ab.csv", *FIT, *flags, "--csv", "--table", "segments")
    rows = tv.read("ab.csv").to_pandas().query("size != 'L' and age >= 30")
    assert out.count(f'"size=S,M;age=30..",{len(rows)}.0,') == 2


def test_notes_name_flags(run):
    _, out, _ = run(
        "fit", "ab.csv", *FIT, "--nominal", "size", "--max-effects", "0", "--unit", "user"
    )
    assert "--per unit" in out
    assert "--max-effects" in out
    assert "max_effects" not in out


@pytest.mark.parametrize("outcome", ["won", "rate"])
def test_conversions_need_no_variance(run, tmp_path, outcome):
    (tmp_path / "c.csv").write_text("arm,n,won,rate\ncontrol,1000,100,.1\ntreatment,1000,150,.15\n")
    out = run("fit", "c.csv", *FIT, "--outcome", outcome, "--count", "n")[1]
    assert "+0.050 (95% interval +0.021 to +0.079)" in out


def test_the_decision_is_printed_saved_and_applied_to_rows(run, tmp_path):
    flags = "--covariates size --adjust-covariates --sequential 6000 --cap 0.01,0.99 --cost 0.5"
    _, out, _ = run("fit", "ab.csv", *FIT, *flags.split(), "--json", "fit.json")
    said = " ".join(out.split())
    assert all(own in said for own in ("adjusted mean", "50% of the 6,000 rows", "Raised y to"))
    assert "costs 0.5 per row, treat only where size = L" in said
    assert str(tv.load(tmp_path / "fit.json")) + "\n" == out
    rows = pd.read_csv(io.StringIO(run("predict", "fit.json", "ab.csv")[1]))
    assert rows["treat"].equals(rows["size"] == "L")
    flags = "--better lower --cost -0.5 --table policy --csv"
    table = pd.read_csv(
        io.StringIO(run("refit", "fit.json", "ab.csv", *FIT[:6], *flags.split())[1])
    )
    assert table["treat"].tolist() == [False, True]


def test_a_quantile_is_compared_and_a_page_has_no_flags(run):
    flags = "--quantile 0.9 --better lower --covariates size"
    assert "Effect on y (quantile 0.9)" in run("fit", "ab.csv", *FIT, *flags.split())[1]
    assert "no policy" in run("fit", "ab.csv", *FIT, *flags.split(), "--cost", "1")[2]
    assert "--per unit" in " ".join(run("fit", "ab.csv", *FIT, "--unit", "user")[1].split())
    assert "--" not in run("fit", "ab.csv", *FIT, "--unit", "user", "--html")[1].split("<body>")[1]
