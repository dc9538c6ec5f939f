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
STUDY_FILE = re.compile(r"^```toml\n(.*?)^```", re.S | re.M)
SHOWS_RESULTS = re.compile(r"\.savefig\(|^```text$", re.M)


def renew(page: Path) -> None:
    names: dict[str, object] = {}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[2], names)
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return block[1] + (f"\n```text\n{lines}```\n" if block[3] else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = page.read_text(encoding="utf-8")
        for study in STUDY_FILE.findall(text):
            Path("study.toml").write_text(study, encoding="utf-8")
        text = CODE_AND_OUTPUT.sub(run, text)
        for picture in Path().glob("*.png"):
            with Image.open(picture) as image:
                image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
                    DOCS / "images" / picture.name, optimize=True
                )
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    matplotlib.use("agg")
    pages = [page for page in DOCS.rglob("*.md") if SHOWS_RESULTS.search(page.read_text("utf-8"))]
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages:
        renew(page)
        print(page.name)
