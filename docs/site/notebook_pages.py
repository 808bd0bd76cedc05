"""Runs the notebooks, which are stored without outputs, and turns them into pages."""

import base64
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import nbclient
import nbformat
from nbclient.exceptions import CellExecutionError
from traitlets.config import Config


def fenced(text, language):
    # Longer than any fence that the text itself is likely to hold.
    return f"``````{language}\n{text.rstrip()}\n``````"


def run(path, folder):
    started = time.perf_counter()
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as scratch:
        # With socket files, two kernels cannot pick the same port.
        sockets = {"transport": "ipc", "ip": f"{scratch}/kernel"} if os.name == "posix" else {}
        try:
            nbclient.execute(notebook, scratch, timeout=600, config=Config(KernelManager=sockets))
        except CellExecutionError as error:
            sys.exit(f"{path.name} raised.\n{error}")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    if not any("image/png" in output.get("data", {}) for output in outputs):
        sys.exit(f"{path.name} draws no picture.")
    nbformat.write(notebook, folder / path.name)
    print(f"{path.name} ran in {time.perf_counter() - started:.0f} s", flush=True)


def run_all(paths, folder):
    """Write each notebook into `folder` with its outputs, as a user would see them."""
    for name in ("XLA_FLAGS", "MPLBACKEND"):
        os.environ.pop(name, None)
    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(2) as pool:
        # The later ones take longer, and should not be left to run alone.
        list(pool.map(lambda path: run(path, folder), reversed(paths)))


def as_markdown(path, folder):
    """The page of a notebook that has run. Its pictures are written into `folder`."""
    cells = nbformat.read(path, 4).cells
    # What comes before the title installs the package.
    title = next(i for i, cell in enumerate(cells) if cell.cell_type == "markdown")
    blocks = []
    for cell in cells[title:]:
        is_code = cell.cell_type == "code"
        blocks.append(fenced(cell.source, "python") if is_code else cell.source)
        printed = ""
        pictures = []
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}-{len(blocks)}-{len(pictures)}.png"
                (folder / name).write_bytes(base64.b64decode(data["image/png"]))
                pictures.append(f"![The picture that the code above draws]({name})")
            elif output.get("name") == "stderr":
                print(f"{path.name}: {output.text}", file=sys.stderr)
            else:
                printed += output.get("text") or data.get("text/plain", "") + "\n"
        if printed:
            blocks.append(fenced(f":class: output\n\n{printed}", "{code-block} text"))
        blocks += pictures
    return "\n\n".join(blocks)
