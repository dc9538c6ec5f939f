"""Imports, layers and the public surface."""

import ast
import dataclasses
import doctest
import importlib
import inspect
import re

import pytest
from support import ROOT, python

import jaxdsa

LAYERS = [
    {"_forks"},
    {"_worker_calls", "_checks", "_types", "_version"},
    {"_jax", "_display"},
    {"_problem"},
    {"_core"},
    {"algorithms", "functions"},
    {"_stages"},
    {"_storage"},
    {"_solving"},
    {"_fitting", "_fronts"},
    {"_studies"},
    {"_reports"},
    {"_papers"},
    {"_study", "_animate", "_diagnosis"},
    {"_api"},
    {"__init__"},
    {"_cli"},
    {"__main__"},
]
ENGINE = {"_jax", "_problem", "_core", "_stages", "_storage", "_solving", "_fitting"}
SOURCES = sorted((ROOT / "jaxdsa").rglob("*.py"))
SLOW_EXAMPLES = {
    "algorithms",
    "_animate.py",
    "_diagnosis.py",
    "_study.py",
    "_fitting",
    "_fronts",
    "optimizer.py",
    "results.py",
    "scipy_method.py",
}
PUBLIC = """ABC AdaptiveDSA Algorithm Batch Box CFGPSO CFLPSO CLPSO CPSOH Context DPO DSA Evosax
FDRPSO FIPS GA HSCPSO Log Loop Measure Measured Optimizer Random Space scipy_method
PSO Problem Result Scored State Study algorithms animate functions
Fit least_squares init load_results maximize minimize reproduce setting step CPSO Choice
LSHADE RandomSearch check Bayesian Int
pareto Front NSGAII curve_fit maximum_likelihood"""


def imported_parts(source):
    """The top-level parts of jaxdsa that `source` imports; the package itself is `__init__`."""
    known = {part for layer in LAYERS for part in layer}
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would hide a layer"
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for package, part, *_ in (f"{module}.".split(".") for module in modules):
            if package == "jaxdsa":
                yield part if part in known else "__init__"


def test_every_form_of_import_is_seen():
    source = "import jaxdsa, jaxdsa._cli.parser\nfrom jaxdsa import minimize, functions"
    assert list(imported_parts(source)) == ["__init__", "_cli", "__init__", "functions"]


def test_imports_point_down_the_layers():
    height = {part: number for number, layer in enumerate(LAYERS) for part in layer}
    for path in SOURCES:
        own = path.relative_to(ROOT).with_suffix("").parts[1]
        for part in imported_parts(path.read_text(encoding="utf-8")):
            assert part == own or height[part] < height[own], f"{path} imports {part}"


def test_only_the_engine_reads_a_state_s_private_fields():
    private = {field.name for field in dataclasses.fields(jaxdsa.State) if field.name[0] == "_"}
    for path in (path for path in SOURCES if not ENGINE & set(path.parts)):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and node.attr in private:
                assert ast.unparse(node.value) == "self", f"{path} reads {ast.unparse(node)}"


@pytest.mark.slow
def test_importing_loads_little_and_starts_nothing(tmp_path):
    script = """
import sys, jaxdsa, jaxdsa._cli
assert not {"jax", "numpy"} & set(sys.modules)
import jax
settings = dict(jax.config.values)
from jaxdsa import *
assert not {"pandas", "matplotlib", "optax"} & set(sys.modules)
assert all(jax.config.values[key] == value for key, value in settings.items())
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    finished = python(tmp_path, "-c", script)
    assert finished.returncode == 0, finished.stderr
    assert "reproduce" in python(tmp_path, "-m", "jaxdsa", "--help").stdout


def test_the_public_surface_is_deliberate_and_documented():
    assert sorted(jaxdsa.__all__) == sorted(PUBLIC.split())
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for public in [*jaxdsa.__all__, "Results"]:
        assert public == "Loop" or inspect.getdoc(getattr(jaxdsa, public))  # an alias has none
        assert re.search(rf"`{public}[`(.]", manual), public


def test_the_site_s_reference_has_every_public_name():
    pages = "".join(path.read_text("utf-8") for path in (ROOT / "docs" / "reference").iterdir())
    listed = {name.rpartition(".")[2] for name in re.findall(r"(?m)^\.\. \S+:: (\S+)$", pages)}
    public = {*jaxdsa.__all__, *jaxdsa.algorithms.__all__, *jaxdsa.functions.__all__, "Results"}
    assert public - listed == {"algorithms", "functions"}


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=[pytest.mark.slow] * bool(SLOW_EXAMPLES & set(path.parts[-3:])))
        for path in SOURCES
        if ">>>" in path.read_text(encoding="utf-8")
    ],
    ids=lambda p: p.stem,
)
def test_docstring_examples(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parts = path.relative_to(ROOT).with_suffix("").parts
    module = importlib.import_module(".".join(parts).removesuffix(".__init__"))
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed
