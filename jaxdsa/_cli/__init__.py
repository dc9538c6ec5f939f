"""The command line: its commands and flags, and how it words warnings and errors."""

import argparse
import errno
import io
import os
import sys
import textwrap
import warnings

import jaxdsa
from jaxdsa import _papers

_INTERRUPTED = 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxdsa", description="Batched swarm optimizers in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxdsa {jaxdsa.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # Abbreviations would break as soon as a flag is added.
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.add_argument("--traceback", action="store_true", help="show where an error arose")
        return added

    def reporting_command(name: str, summary: str) -> argparse.ArgumentParser:
        added = command(name, summary)
        added.add_argument("--full", action="store_true", help="print the full tables too")
        return added

    reproduce = reporting_command(
        "reproduce", "run a paper's study, and set it beside the printed figures"
    )
    reproduce.add_argument("paper", type=str.lower, choices=_papers.NAMES)
    reproduce.add_argument("--out", metavar="DIR", help="results folder (default: results/PAPER)")
    reproduce.add_argument("--repeats", type=int, metavar="N", help="default: 20; 30 for hscpso")
    reproduce.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    reproduce.add_argument(
        "--dtype", choices=["float32", "float64"], help="default: float64, but float32 on a TPU"
    )

    study = reporting_command("study", "run the study in a TOML file; the same command resumes it")
    study.add_argument("file", metavar="FILE.toml")
    study.add_argument("--out", metavar="DIR", help="results folder (default: results/FILE)")
    study.add_argument("--memory", type=float, metavar="GIB", help="for swarms, on each device")
    study.add_argument(
        "--workers", type=int, metavar="N", help="processes for rivals and Python functions"
    )
    study.add_argument(
        "--redo",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="set these algorithms' stored runs aside, and make them again",
    )
    hosts = study.add_argument_group("several hosts, which must share the results folder")
    hosts.add_argument("--distributed", action="store_true", help="join a Slurm, MPI or TPU job")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="or: the address of process 0")
    hosts.add_argument("--processes", type=int, metavar="N", help="how many there are")
    hosts.add_argument("--process-id", type=int, metavar="I", help="this one's number, from 0")
    hosts.add_argument(
        "--bind", metavar="HOST:PORT", help="where process 0 listens (default: at --coordinator)"
    )

    report = reporting_command("report", "write tables, plots and report.html from stored results")
    report.add_argument("folder", metavar="DIR")
    report.add_argument(
        "--out", metavar="DIR", help="where to write (default: DIR, or DIR/selection for a subset)"
    )
    subset = report.add_argument_group("a subset, in the order given")
    subset.add_argument("--algorithms", nargs="+", action="extend", metavar="LABEL")
    subset.add_argument("--functions", nargs="+", action="extend", metavar="NAME")
    subset.add_argument("--dims", nargs="+", action="extend", type=int, metavar="D")
    report.add_argument("--baseline", metavar="NAME", help="count wins against this algorithm")
    report.add_argument("--iohanalyzer", metavar="DIR", help="also export the runs to this folder")

    command("check", "test and time this machine's devices, in about a minute")
    command("list", "show the algorithms and functions, with their settings")
    return parser


def main(arguments: list[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    from jaxdsa._cli import commands  # after parsing, so that --help does not wait for JAX

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            getattr(commands, f"{options.command}_command")(options)
            sys.stdout.flush()
    except BrokenPipeError:  # as in `jaxdsa list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        same = "The same command" + " without --redo" * bool(getattr(options, "redo", None))
        resumes = f" {same} resumes from the finished runs." * (options.command != "check")
        print(f"\nInterrupted.{resumes}", file=sys.stderr)
        sys.stderr.flush()
        os._exit(_INTERRUPTED)  # a normal exit would wait for the batches under way
    except Exception as error:
        if options.traceback:
            raise
        notes = getattr(error, "__notes__", [])
        print("jaxdsa: error:", _explained(error), *notes, file=sys.stderr)
        return 1
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    text = f"warning: {message}"
    print(textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False), file=sys.stderr)


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        place = f": {error.filename}" if error.filename else ""
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = ". Finished runs are kept: make room, and the same command resumes." if full else ""
        return f"{error.strerror}{place}{cure}"
    if isinstance(error, ValueError):
        return str(error)
    return f"{type(error).__name__}: {error} (--traceback shows where)"
