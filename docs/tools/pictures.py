"""Run a page's code, and renew the pictures that it saves and the output that the page shows."""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

DOCS = Path(__file__).resolve().parent.parent
CODE_AND_OUTPUT = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.S | re.M)


def renew(page: Path) -> None:
    names: dict[str, object] = {}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[2], names)
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return block[1] + (f"\n```text\n{lines}```\n" if block[3] else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = CODE_AND_OUTPUT.sub(run, page.read_text(encoding="utf-8"))
        for picture in Path().glob("*.png"):
            with Image.open(picture) as image:
                image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
                    DOCS / "images" / picture.name, optimize=True
                )
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    matplotlib.use("agg")
    illustrated = [page for page in DOCS.glob("*.md") if ".savefig(" in page.read_text("utf-8")]
    for page in [Path(name).resolve() for name in sys.argv[1:]] or illustrated:
        renew(page)
        print(page.name)
