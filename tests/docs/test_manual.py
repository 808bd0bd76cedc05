"""The code in the README and the docs runs as users run it, also from a clean install."""

import re
import subprocess
import sys

import pytest
from support import ROOT, user_environment

pytestmark = pytest.mark.slow

README, IS_CHECKOUT = ROOT / "README.md", (ROOT / ".git").exists()


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if code_of(page)]
if not IS_CHECKOUT:  # else the clean install runs it
    PAGES.append(README)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    command = [sys.executable, "-c", code_of(page)]
    assert subprocess.run(command, cwd=tmp_path).returncode == 0


def test_links_lead_somewhere():
    for page in [README, *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[^):]*\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_readme_runs_from_a_clean_install(tmp_path):
    """It is installed from git. A wheel holds the same files and asks for the same packages."""
    if not IS_CHECKOUT:
        pytest.skip("needs a git checkout")
    environment = user_environment()
    environment.pop("PYTHONPATH", None)

    def run(*command):
        return subprocess.run(
            command, cwd=tmp_path, env=environment, check=True, text=True, stdout=subprocess.PIPE
        ).stdout

    python, requirement = tmp_path / "venv" / "bin" / "python", f"git+{ROOT.as_uri()}"
    run(sys.executable, "-m", "venv", "venv")
    run(python, "-m", "pip", "install", "--quiet", "--no-compile", requirement)
    printed = run(python, "-c", code_of(README) + "\nprint(rj.__file__)")
    assert "CONVERGED" in printed and str(tmp_path) in printed
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    assert (packages / "riemannjax" / "py.typed").exists()

    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", requirement)
    (wheel,) = tmp_path.glob("riemannjax-*.whl")
    run(python, "-m", "pip", "install", "--quiet", "--no-deps", "--target", "from-wheel", wheel)
    assert files_in(tmp_path / "from-wheel") == files_in(packages)


def files_in(packages):
    paths = [*packages.glob("riemannjax/**/*"), *packages.glob("riemannjax-*/METADATA")]
    return {
        path.relative_to(packages): path.read_bytes()
        for path in paths
        if path.is_file() and path.suffix != ".pyc"
    }
