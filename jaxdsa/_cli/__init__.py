"""The command line: parse, call, print."""

import errno
import io
import os
import sys
import textwrap
import warnings

from jaxdsa._cli.parser import build_parser

_INTERRUPTED = 130


def main(arguments: list[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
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
    wrapped = textwrap.fill(
        f"warning: {message}", 100, break_long_words=False, break_on_hyphens=False
    )
    print(wrapped, file=sys.stderr)


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        place = f": {error.filename}" if error.filename else ""
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = ". Finished runs are kept: make room, and the same command resumes." if full else ""
        return f"{error.strerror}{place}{cure}"
    if isinstance(error, ValueError):
        return str(error)
    return f"{type(error).__name__}: {error} (--traceback shows where)"
