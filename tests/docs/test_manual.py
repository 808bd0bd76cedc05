"""The code in the README, the docs and the notebooks runs, also from a clean install."""

import os
import re
import subprocess
import sys

import nbclient
import nbformat
import pytest
from support import ROOT

pytestmark = pytest.mark.slow


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    assert subprocess.run([sys.executable, "-c", code_of(page)], cwd=tmp_path).returncode == 0


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[^):]*\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_runs_from_a_clean_install(source, tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*command):
        return subprocess.run(
            command, cwd=tmp_path, env=environment, check=True, text=True, stdout=subprocess.PIPE
        ).stdout

    python, requirement = tmp_path / "venv" / "bin" / "python", f"git+{ROOT.as_uri()}"
    run(sys.executable, "-m", "venv", "venv")
    if source == "wheel":
        run(python, "-m", "pip", "wheel", "--quiet", "--no-deps", requirement)
        (requirement,) = tmp_path.glob("riemannjax-*.whl")
    run(python, "-m", "pip", "install", "--quiet", "--no-compile", requirement)
    printed = run(python, "-c", code_of(ROOT / "README.md") + "\nprint(rj.__file__)")
    assert "CONVERGED" in printed and str(tmp_path) in printed
    assert list(tmp_path.glob("venv/lib/*/site-packages/riemannjax/py.typed"))
