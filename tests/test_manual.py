"""The README, the manual, the examples and the notebooks run, and say what the code does."""

import os
import re
import runpy
import subprocess
import sys

import matplotlib.pyplot as plt
import nbformat
import pytest
from refresh import NOTEBOOKS, PAGES, refreshed_notebook, refreshed_page
from support import ROOT, public_path

from csme import __version__, limits

STALE = "If the change is meant, run python docs/refresh.py, and read the text around the output."


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.manual
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path):
    assert refreshed_page(page, tmp_path).split() == page.read_text("utf-8").split(), STALE


def shown(notebook):
    """The words of each output; of a picture, only that it is one."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    texts = [output.get("text") or output.data["text/plain"] for output in outputs]
    return ["a picture" if text.startswith("<Figure") else text.split() for text in texts]


@pytest.mark.manual
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook_runs_and_gives_its_stored_output(path):
    stored = shown(nbformat.read(path, as_version=4))
    assert "a picture" in stored
    assert shown(refreshed_notebook(path)) == stored, STALE


def test_quickstart_is_the_example_of_the_readme(capsys):
    script = ROOT / "examples" / "quickstart.py"
    readme = (ROOT / "README.md").read_text("utf-8")
    code, printed = re.search(
        r"```python\n(.*?)```\s*```text\n(.*?)```", readme, re.DOTALL
    ).groups()
    assert code in script.read_text("utf-8")
    runpy.run_path(str(script))
    assert " ".join(printed.split()) in " ".join(capsys.readouterr().out.split())


def test_hvtn505_example(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["hvtn505.py", str(public_path("hvtn505.csv"))])
    runpy.run_path(str(ROOT / "examples" / "hvtn505.py"), run_name="__main__")
    assert "-0.693" in capsys.readouterr().out and (tmp_path / "hvtn505.png").exists()


@pytest.mark.manual
def test_manual_builds_without_warnings(tmp_path):
    folders = ["-c", ROOT / "docs", ROOT, tmp_path / "html"]
    command = [sys.executable, "-m", "sphinx", "-W", "-q", *folders]
    built = subprocess.run(
        command, capture_output=True, text=True, env={**os.environ, "LC_ALL": "C.UTF-8"}
    )
    assert built.returncode == 0, built.stderr
    assert "dose_response" in (tmp_path / "html" / "docs" / "api.html").read_text(encoding="utf-8")


def test_manual_states_the_limits():
    stated = re.findall(r"\| ([\d,]+) \|", (ROOT / "docs" / "formulas.md").read_text())
    assert sorted(stated) == sorted(f"{v:,}" for name, v in vars(limits).items() if name.isupper())


def test_citation_file_has_the_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
