"""Objectives that worker processes import."""

import math
import os
import uuid


def simulator(x, folder=None):
    if folder is not None:
        (folder / f"{os.getpid()}-{uuid.uuid4().hex}").touch()
    return math.fsum((value - 1) ** 2 for value in x)


def fragile(x):
    if x[0] > 3:
        raise ArithmeticError("diverged")
    return simulator(x)
