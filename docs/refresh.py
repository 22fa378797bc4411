"""Run the code in the README, the manual and the notebooks, and store what it shows.

    python docs/refresh.py [page or notebook ...]

In a page, what a Python block prints stands in a text block after it, and so do csme's warnings. If
a picture comes next, it is the figure that the block drew. The tests check that all is up to date.
"""

from __future__ import annotations

import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from nbclient import NotebookClient

from csme.exceptions import CsmeWarning

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n.*?```\n)?"
    r"(?P<link>\n!\[[^]]*\]\((?P<picture>[^)]*)\)\n)?",
    re.DOTALL,
)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text(encoding="utf-8"))
]
NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))


def wrapped(warning: object) -> str:
    return textwrap.fill(f"CsmeWarning: {warning}", 84)


def output_of(code: str, names: dict[str, object]) -> str:
    with (
        warnings.catch_warnings(record=True) as given,
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        warnings.simplefilter("always", CsmeWarning)
        exec(code, names)
    told = [wrapped(one.message) for one in given if one.category is CsmeWarning]
    return "".join(f"{line.rstrip()}\n" for line in [*told, *printed.getvalue().splitlines()])


def refreshed_page(page: Path, pictures_under: Path) -> str:
    names: dict[str, object] = {"__name__": "__main__"}

    def refreshed(example: re.Match[str]) -> str:
        output = output_of(example["code"], names)
        if example["picture"]:
            assert plt.get_fignums(), f"Nothing was drawn for {example['picture']}."
            picture = pictures_under / example["picture"]
            picture.parent.mkdir(parents=True, exist_ok=True)
            plt.savefig(picture, metadata={"Software": None})
        plt.close("all")
        shown = f"\n```text\n{output}```\n" if output else ""
        return f"```python\n{example['code']}```\n{shown}{example['link'] or ''}"

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        return EXAMPLE.sub(refreshed, page.read_text(encoding="utf-8"))


def refreshed_notebook(path: Path) -> nbformat.NotebookNode:
    """Without the times, paths and versions that would differ from run to run."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=120, record_timing=False, coalesce_streams=True).execute()
    notebook.metadata.language_info = {"name": "python", "pygments_lexer": "ipython3"}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for output in [output for output in cell.outputs if output.get("name") == "stderr"]:
            if told := re.findall(r"CsmeWarning: (.*)", output.text):
                output.text = "".join(f"{wrapped(warning)}\n" for warning in told)
            else:
                cell.outputs.remove(output)
    return notebook


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or [*PAGES, *NOTEBOOKS]:
        if path.suffix == ".ipynb":
            nbformat.write(refreshed_notebook(path), path)
        else:
            path.write_text(refreshed_page(path, path.parent), encoding="utf-8")
