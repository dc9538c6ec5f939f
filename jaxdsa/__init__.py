"""A batched swarm optimizer in JAX, built round the Dolphin Swarm Algorithm.

JAX loads when a name is first used, so that `jaxdsa --help` and executors' workers start quickly.
"""

import importlib as _importlib
import typing as _typing

from jaxdsa import _forks as _forks
from jaxdsa._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from jaxdsa._api import *  # noqa: F403
    from jaxdsa._reports.results import Results as Results
else:

    def __getattr__(name: str) -> _typing.Any:
        if name in ("algorithms", "functions"):
            return _importlib.import_module(f"jaxdsa.{name}")
        if name == "Results":  # apart from the rest, as it loads pandas
            return _importlib.import_module("jaxdsa._reports.results").Results
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("jaxdsa._api")
            if name == "__all__":
                return [public for public in dir(api) if not public.startswith("_")]
            if hasattr(api, name):
                return getattr(api, name)
        raise AttributeError(f"module 'jaxdsa' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "Results"]
