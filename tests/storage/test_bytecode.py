"""A digest of the user's code sees an edit by every way in which one function reaches another."""

import sys
import types

import pytest

from jaxdsa._storage.digests import bytecode_digest

OPENING = """import functools, math
def scaled(x, by=1):
    return by * x + EDITED
class Model:
    def method(self, x):
        return x + EDITED
class Measured:
    @property
    def size(self):
        return EDITED
"""


def digest_of(source, edited):
    names = {"__name__": "cell"}
    exec((OPENING + source).replace("EDITED", edited), names)
    return bytecode_digest(names["fun"])


@pytest.mark.parametrize(
    "source",
    [
        "fun = functools.partial(scaled, by=2)",
        "fun = functools.partial(lambda x, by: by * x, by=EDITED)",
        "method = Model().method\nfun = lambda x: method(x)",
        "model = Measured()\nfun = lambda x: model.size * x",
        "fun = lambda x: x in {0, EDITED}",
        "wave = [math.sin, math.cos, math.tan][EDITED]\nfun = lambda x: wave(x)",
    ],
)
def test_an_edit_changes_the_digest_and_a_new_definition_does_not(source):
    assert digest_of(source, "1") == digest_of(source, "1") != digest_of(source, "2")


def test_only_the_used_names_of_the_user_s_module_count(tmp_path, monkeypatch):
    module = types.ModuleType("my_constants")
    module.__file__ = str(tmp_path / "my_constants.py")
    monkeypatch.setitem(sys.modules, module.__name__, module)

    def digest_with(**constants):
        vars(module).update(constants)
        return digest_of("import my_constants\nfun = lambda x: my_constants.used * x", "1")

    assert digest_with(used=1, unused=1) == digest_with(unused=2) != digest_with(used=2)
