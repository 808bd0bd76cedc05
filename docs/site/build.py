"""Builds the site into build/site: the manual, the notebooks, the examples and the reference.

The sources are first laid out as in the repository, so that their relative links hold.
"""

import argparse
import ast
import os
import re
import shutil
import sys
from pathlib import Path

import notebook_pages
import reference
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
EXECUTED, SOURCES, SITE = (ROOT / "build" / name for name in ("notebooks", "site-sources", "site"))
LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[#)])")


def write(name, text):
    (SOURCES / name).parent.mkdir(parents=True, exist_ok=True)
    (SOURCES / name).write_text(text + "\n", encoding="utf-8")


def toctree(names, *options):
    return "\n".join(["", "", "```{toctree}", *options, "", *map(str, names), "```"])


def page_of(path):
    """The page that stands for a file or folder, both relative to the repository."""
    if path == Path("README.md"):
        return Path("index.md")
    if (ROOT / path).is_dir():
        return path / "index.md"
    return path.with_suffix(".md") if path.suffix in (".md", ".ipynb") else Path(f"{path}.md")


def write_listing(path, front_matter=""):
    text = (ROOT / path).read_text(encoding="utf-8")
    listing = notebook_pages.fenced(text, "python" if path.suffix == ".py" else "text")
    write(page_of(path), f"{front_matter}# {path.name}\n\n{listing}")


def write_page(path, text):
    """Point links to files of the repository at their pages. Sphinx reports the broken ones."""

    def relink(match):
        target = Path(os.path.normpath(path.parent / match[0]))
        if not (ROOT / target).exists():
            return match[0]
        if target.suffix in (".png", ".svg", ".jpg"):
            (SOURCES / target).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / target, SOURCES / target)
            return match[0]
        is_plain_file = (ROOT / target).is_file() and target.suffix not in (".md", ".ipynb")
        if is_plain_file and not (SOURCES / page_of(target)).exists():
            write_listing(target, "---\norphan: true\n---\n")
        return Path(os.path.relpath(page_of(target), path.parent)).as_posix()

    write(page_of(path), LINK.sub(relink, text))


def files(pattern):
    return sorted(path.relative_to(ROOT) for path in ROOT.glob(pattern))


def write_examples():
    rows, examples = [], files("examples/*.py")
    for path in examples:
        write_listing(path)
        docstring = ast.get_docstring(ast.parse((ROOT / path).read_bytes())) or ""
        rows.append(f"| [{path.name}]({path.name}.md) | " + docstring.partition("\n")[0] + " |")
    head = "# Examples\n\nRun one from the repository, as in `python examples/maxcut.py`.\n"
    table = "\n".join([head, "| file | what it does |", "| --- | --- |", *rows])
    write("examples/index.md", table + toctree((f"{p.name}.md" for p in examples), ":hidden:"))


def write_notebooks():
    paths = files("notebooks/*.ipynb")
    head = "# Notebooks\n\nEach page shows a run of a notebook, and links to its file."
    write("notebooks/index.md", head + toctree((path.stem for path in paths), ":maxdepth: 1"))
    for path in paths:
        shutil.copy(ROOT / path, SOURCES / path)
        text = notebook_pages.as_markdown(EXECUTED / path.name, SOURCES / "notebooks")
        link = f"{{download}}`{path.name}`"
        write_page(path, f"{text}\n\nTo run this in Jupyter or Colab, download {link}.")


def write_manual(api):
    """The README's table of pages gives the order of the navigation."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    table = "\n".join(line for line in readme.splitlines() if line.startswith("|"))
    listed = [*dict.fromkeys(link for link in LINK.findall(table) if link.startswith("docs/"))]
    for path in files("docs/*.md"):
        if path.as_posix() not in listed:
            sys.exit(f"Add {path} to the table of pages in README.md.")
        write_page(path, (ROOT / path).read_text(encoding="utf-8"))
    parts = {"Learn": ["notebooks/index", "examples/index"], "Manual": listed, "Reference": api}
    navigation = [toctree(names, ":hidden:", f":caption: {part}") for part, names in parts.items()]
    write_page(Path("README.md"), readme + "".join(navigation))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--reuse-notebooks", action="store_true", help="run only those that have never run"
    )
    reuse = parser.parse_args().reuse_notebooks
    for folder in [SOURCES, SITE] if reuse else [SOURCES, SITE, EXECUTED]:
        shutil.rmtree(folder, ignore_errors=True)

    api = {f"api/{stem}.md": text for stem, text in reference.pages().items()}
    for name, text in api.items():
        write(name, text)
    write_examples()
    write_manual(list(api))
    waiting = [p for p in files("notebooks/*.ipynb") if not (EXECUTED / p.name).exists()]
    notebook_pages.run_all([ROOT / path for path in waiting], EXECUTED)
    write_notebooks()

    options = ["--quiet", "--fail-on-warning", "--nitpicky", "--conf-dir", HERE]
    options += ["--doctree-dir", SOURCES / ".doctrees", SOURCES, SITE]
    if failure := build_main([str(option) for option in options]):
        sys.exit(failure)
    print(f"The site is at {(SITE / 'index.html').as_uri()}")


if __name__ == "__main__":
    main()
