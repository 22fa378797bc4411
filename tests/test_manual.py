"""The README, the manual, the examples and the notebooks run, and say what the code does."""

import contextlib
import io
import os
import re
import runpy
import subprocess
import sys

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT, public_path

from csme import limits

BLOCKS = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCKS.search(p.read_text())
]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_prints_what_the_page_shows(page):
    names = {"__name__": "__main__"}
    for code, shown in BLOCKS.findall(page.read_text()):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, page.name, "exec"), names)
        assert printed.getvalue().split() == shown.split()


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.name)
def test_notebook_runs(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")  # so that figures appear as they do for a user
    notebook = NotebookClient(nbformat.read(path, as_version=4), timeout=120).execute()
    assert notebook.cells[-1].outputs


def test_quickstart_prints_corrected_beside_naive(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    assert re.search(
        r"naive +corrected.*mis\(sbp10\) +0.1641 +0.2289", capsys.readouterr().out, re.DOTALL
    )


def test_hvtn505_example(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["hvtn505.py", str(public_path("hvtn505.csv"))])
    runpy.run_path(str(ROOT / "examples" / "hvtn505.py"), run_name="__main__")
    assert "-0.693" in capsys.readouterr().out and (tmp_path / "hvtn505.png").exists()


def test_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path]
    built = subprocess.run(
        command, capture_output=True, text=True, env={**os.environ, "LC_ALL": "C.UTF-8"}
    )
    assert built.returncode == 0, built.stderr
    assert "dose_response" in (tmp_path / "api.html").read_text(encoding="utf-8")


def test_manual_states_the_limits():
    stated = re.findall(r"\| ([\d,]+) \|", (ROOT / "docs" / "formulas.md").read_text())
    assert sorted(stated) == sorted(f"{v:,}" for name, v in vars(limits).items() if name.isupper())
