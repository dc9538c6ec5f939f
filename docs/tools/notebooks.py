"""Run notebooks at full size, and store their outputs, kept small and free of local paths."""

import base64
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from nbformat import NotebookNode
from PIL import Image

NOTEBOOKS = Path(__file__).resolve().parents[2] / "notebooks"
UNSTORED = "unstored"
"""The tag of a cell that times the reader's machine. It is not run here, and stays empty."""
PROGRESS_BAR = re.compile(r"\r[^\r\n]*\n?|.*TqdmWarning: IProgress.*\n.*\n")
FOLDERS_OF_SOURCE = re.compile(r"(?<!\S)\S*[/\\](?=[\w-]+\.py:\d)")  # as warnings name them


def with_fewer_colors(png: str) -> str:
    image, smaller = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
        smaller, "png", optimize=True
    )
    return base64.b64encode(smaller.getvalue()).decode()


def tidied(outputs: list[NotebookNode], folder: str) -> list[NotebookNode]:
    """Drop progress bars and paths, and keep only the still picture of an animation."""
    kept: list[NotebookNode] = []
    for output in outputs:
        if "text" in output and kept and kept[-1].get("name") == output.name:
            kept[-1].text += output.text
        else:
            kept.append(output)
    for output in kept:
        if "text" in output:
            text = PROGRESS_BAR.sub("", output.text).replace(folder, ".")
            output.text = FOLDERS_OF_SOURCE.sub("", text)
        elif "image/png" in output.data:
            png = with_fewer_colors(output.data["image/png"])
            output.data = {"image/png": png, "text/plain": "<Figure>"}
    return [output for output in kept if "data" in output or output.text.strip()]


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"TMPDIR": folder}
        environment.pop("JAXDSA_QUICK", None)
        options = {"record_timing": False, "skip_cells_with_tag": UNSTORED, "startup_timeout": 600}
        client = nbclient.NotebookClient(notebook, **options)
        client.execute(cwd=folder, env=environment)
    notebook.metadata = metadata
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = tidied(cell.outputs, folder)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or sorted(NOTEBOOKS.glob("*.ipynb")):
        refresh(path)
        print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")
