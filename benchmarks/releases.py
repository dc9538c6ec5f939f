"""Earlier releases, taken from git's history, to run a program against."""

import contextlib
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

LAST = "fb49c80"
ROOT = Path(__file__).resolve().parent.parent


@contextlib.contextmanager
def unpacked(commit: str) -> Iterator[Path]:
    """A folder with that commit's package, which a process that starts there imports."""
    with tempfile.TemporaryDirectory() as folder:
        tree = subprocess.check_output(["git", "archive", commit, "jaxdsa"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=tree, check=True)
        yield Path(folder)
