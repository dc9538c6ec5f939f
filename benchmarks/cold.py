"""Speed from a cold start: each job has a new process and an empty compilation cache."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.timing import verdict

ELLIPSOID = """
import time, numpy as np
turn = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
matrix, centre = 1000 ** np.linspace(0, 1, 20)[:, None] * turn, np.linspace(-3, 3, 20)
def fun(x):
    y = matrix @ (x - centre)
    return y @ y
"""
OURS_ON_ELLIPSOID = """
import jax; from jaxdsa import minimize
jax.config.update("jax_enable_x64", True)
began = time.perf_counter()
assert minimize(fun, [(-5, 5)] * 20, repeats=20, target=1e-8, max_evals=100_000).success.all()
print(time.perf_counter() - began)
"""
PYCMA_ON_ELLIPSOID = """
import cma; from benchmarks.python_peers import pycma
began = time.perf_counter()
for seed in range(20):
    pycma(fun, 20, 100_000, seed, 1e-8)
print(time.perf_counter() - began)
"""


class Job(NamedTuple):
    seconds: float
    peak_gigabytes: float
    printed: str


def run(*arguments: str, folder: Path | None = None) -> Job:
    """`python *arguments` in `folder`, where "{}" stands for a scratch folder."""
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile("w+") as errors:
        settings = os.environ | {"XDG_CACHE_HOME": scratch, "JAX_COMPILATION_CACHE_DIR": ""}
        command = [sys.executable, *(scratch + "/out" if a == "{}" else a for a in arguments)]
        began = time.perf_counter()
        with subprocess.Popen(
            command, cwd=folder, env=settings, stdout=subprocess.PIPE, stderr=errors, text=True
        ) as process:
            printed = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            errors.seek(0)
            raise RuntimeError(errors.read())
    unit = 1 if sys.platform == "darwin" else 1024
    return Job(time.perf_counter() - began, usage.ru_maxrss * unit / 1e9, printed)


def ellipsoid() -> Iterator[str]:
    """20 repeats to 1e-8 on a rotated 20-D ellipsoid in float64, compilation included."""
    jobs = OURS_ON_ELLIPSOID, PYCMA_ON_ELLIPSOID
    rounds = [
        [float(run("-c", ELLIPSOID + job).printed.split()[-1]) for job in jobs] for _ in range(3)
    ]
    own, theirs = map(statistics.median, zip(*rounds, strict=True))
    yield f"pycma {theirs:.1f} s, adaptive-dsa {own:.1f} s: {verdict(theirs / own, 5)}"


def study() -> Iterator[str]:
    """The DSA paper's study: our six rows against five in plain JAX, with no report."""
    ours = "-c", "import jaxdsa; jaxdsa.reproduce('dsa')"
    before, plain, after = (
        run(*ours),
        run("-c", "from benchmarks.plain_jax import study; study()"),
        run(*ours),
    )
    own = (before.seconds + after.seconds) / 2
    yield f"plain {plain.seconds:.0f} s, ours {own:.1f} s: {verdict(plain.seconds / own, 8)}"
    yield f"our peak memory: {max(before.peak_gigabytes, after.peak_gigabytes):.2f} GB"


def reproductions() -> Iterator[str]:
    """The three `jaxdsa reproduce` commands, reports included."""
    jobs = {
        paper: run("-m", "jaxdsa", "reproduce", paper, "--out", "{}")
        for paper in ("dsa", "dpo", "hscpso")
    }
    for paper, job in jobs.items():
        ratio = verdict(job.seconds / jobs["dsa"].seconds, 5, at_most=True)
        yield f"{paper}: {job.seconds:.0f} s, {job.peak_gigabytes:.2f} GB; of dsa's time {ratio}"
        yield " ".join(
            job.printed.partition("What reproduces\n" + "-" * 15)[2]
            .partition("Printed figures")[0]
            .split()
        )
