"""What each command does."""

import argparse
import dataclasses
import textwrap
from pathlib import Path

import jax

import jaxdsa
from jaxdsa._cli import runtime


def _present(
    results: "jaxdsa.Results", folder: str | Path, full: bool, baseline: str | None = None
) -> None:
    if jax.process_index() == 0:
        print(results._text(baseline, full), flush=True)
        page = results.report(folder, baseline)
        hint = "" if full else "; --full prints more of them here"
        print(f"\nThe report has every table and figure{hint}:\n{page}")


def reproduce_command(options: argparse.Namespace) -> None:
    runtime.keep_compiled_programs()
    repeats = "" if options.repeats is None else f"-repeats{options.repeats}"
    seed = f"-seed{options.seed}" if options.seed else ""
    dtype = "-float32" if options.dtype == "float32" else ""
    out = options.out or Path("results", f"{options.paper}{repeats}{seed}{dtype}")
    settings = {"repeats": options.repeats, "seed": options.seed, "dtype": options.dtype}
    _present(jaxdsa.reproduce(options.paper, out, progress=True, **settings), out, options.full)


def study_command(options: argparse.Namespace) -> None:
    runtime.keep_compiled_programs()
    runtime.join_other_hosts(options)
    out = options.out or Path("results", Path(options.file).stem)
    if options.memory is not None and not options.memory > 0:
        raise ValueError(f"--memory must be a number of GiB above 0, got {options.memory}")
    memory = None if options.memory is None else options.memory * 2**30
    study = jaxdsa.Study.from_file(options.file)
    results = study.run(
        out, progress=True, memory=memory, workers=options.workers, redo=options.redo
    )
    _present(results, out, options.full)


def report_command(options: argparse.Namespace) -> None:
    subset = {"algorithm": options.algorithms, "function": options.functions, "dim": options.dims}
    only = {key: values for key, values in subset.items() if values}
    results = jaxdsa.load_results(options.folder).select(**only)
    out = options.out or Path(options.folder, "selection" if only else "")
    if options.iohanalyzer is not None:
        results.to_iohanalyzer(options.iohanalyzer)
    try:
        _present(results, out, options.full, options.baseline)
    except PermissionError as error:
        error.add_note("(choose a folder that you can write to with --out DIR)")
        raise


def check_command(options: argparse.Namespace) -> None:
    if not jaxdsa.check():
        raise ValueError("the check failed")


def list_command(options: argparse.Namespace) -> None:
    print("Algorithms, with their settings")
    for name in jaxdsa.algorithms._REGISTRY:
        settings = dataclasses.asdict(jaxdsa.algorithms.get(name))
        line = ", ".join(f"{key}={value}" for key, value in settings.items())
        print(textwrap.fill(line, 100, initial_indent=f"  {name:14}", subsequent_indent=" " * 16))
    print("  evosax:NAME   any algorithm of evosax, such as evosax:CMA_ES, if it is installed")
    print("\nRivals, for studies")
    print("  pycma                         CMA-ES with restarts, if the package cma is installed")
    print("  scipy:differential_evolution  SciPy's, with restarts")
    print("  mealpy:NAME                   any optimizer of mealpy, such as mealpy:OriginalGWO")
    print("  optuna:NAME                   any sampler of Optuna, such as optuna:TPESampler")
    print(
        "\nFunctions; any takes the prefixes shifted- and rotated-, and f1 to f10 are the first ten"
    )
    for function in map(jaxdsa.functions.get, jaxdsa.functions.names()):
        notes = [f"box {function.lower} to {function.upper}", f"minimum {function.minimum:g}"]
        notes += [f"{function.dim} dimensions"] * bool(function.dim) + ["noisy"] * function.noisy
        print(f"  {function.name:25}{', '.join(notes)}")
    print(f"  {'bbob':25}COCO's suite of 24; bbob-f8 is one of them, and bbob-f8-i2 one instance")
    print(f"  {'cec2022':25}that competition's 12, if the package ioh is installed")
    print("  welded-beam, spring, pressure-vessel and speed-reducer are designs with constraints")
