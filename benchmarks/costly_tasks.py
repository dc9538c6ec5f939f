"""Problems that stand for costly ones: test functions, and models that train in milliseconds.

The model-based search was tuned on `tuning`, and is reported on `held_out`.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special
from sklearn import datasets, ensemble, kernel_ridge, linear_model, neighbors, svm, tree

from jaxdsa import Choice, Int, Log


class Task(NamedTuple):
    fun: Callable[[dict[str, Any]], float]
    bounds: dict[str, Any]
    minimum: float | None = None
    """A model's is not known."""


def _of_vector(fun: Callable, sides: list[tuple[float, float]], minimum: float) -> Task:
    bounds = {f"x{index}": pair for index, pair in enumerate(sides)}
    return Task(lambda p: float(fun(np.array([p[name] for name in bounds]))), bounds, minimum)


def _branin(x: np.ndarray) -> float:
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def _hartmann(widths: list, centres: list, x: np.ndarray) -> float:
    distances = (np.array(widths) * (x - np.array(centres) / 1e4) ** 2).sum(axis=1)
    return -np.array([1, 1.2, 3, 3.2]) @ np.exp(-distances)


_HARTMANN_3 = (
    [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
)
_HARTMANN_6 = (
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ],
)


def _ackley(x: np.ndarray) -> float:
    funnel, ripples = np.exp(-0.2 * np.sqrt((x**2).mean())), np.cos(2 * np.pi * x).mean()
    return 20 + np.e - 20 * funnel - np.exp(ripples)


def _levy(x: np.ndarray) -> float:
    w = 1 + (x - 1) / 4
    middle = ((w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2)).sum()
    last = (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)
    return np.sin(np.pi * w[0]) ** 2 + middle + last


def _camel(x: np.ndarray) -> float:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def _mixed(p: dict[str, Any]) -> float:
    """Each label moves the optimum, and has its own floor."""
    shift, floor = {"a": (1, 0.6), "b": (-2, 0.3), "c": (0.5, 1), "d": (2, 0), "e": (-1, 2)}[
        p["kind"]
    ]
    counts = (p["count"] - 7) ** 2 / 10 + np.log(p["size"] / 48) ** 2
    return (
        floor
        + counts
        + (p["u"] - shift) ** 2 / 4
        + abs(np.log10(p["rate"]) + 3 + p["u"] / 4) ** 1.5
    )


@functools.cache
def _split(name: str, most: int) -> tuple[np.ndarray, ...]:
    """Give standardized inputs and their targets, for training and then for validation."""
    x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    rows = np.random.default_rng(0).permutation(len(x))[: 2 * most]
    x, y, half = (x[rows] - x.mean(axis=0)) / (x.std(axis=0) + 1e-9), y[rows], len(rows) // 2
    y = (y - y.mean()) / y.std() if name == "diabetes" else y
    return x[:half], y[:half], x[half:], y[half:]


def _model(kind: type, data: str, most: int, bounds: dict[str, Any], **fixed: object) -> Task:
    def loss(p: dict[str, Any]) -> float:
        x, y, x_new, y_new = _split(data, most)
        return 1 - kind(**p, **fixed).fit(x, y).score(x_new, y_new)

    return Task(loss, bounds)


_ACTIVATIONS = {
    "relu": (lambda z: np.maximum(z, 0), lambda a: a > 0),
    "sigmoid": (special.expit, lambda a: a * (1 - a)),
    "tanh": (np.tanh, lambda a: 1 - a**2),
}


@np.errstate(all="ignore")
def _network(p: dict[str, Any]) -> float:
    """Train on digits by 60 steps with momentum, and give the validation cross-entropy."""
    x, y, x_new, y_new = _split("digits", 600)
    random, (activation, slope) = np.random.default_rng(0), _ACTIVATIONS[p["activation"]]
    sizes = [64, *[p["width"]] * p["layers"], 10]
    shapes = itertools.pairwise(sizes)
    weights = [p["scale"] * random.normal(size=shape) / shape[0] ** 0.5 for shape in shapes]
    speeds = [0 * one for one in weights]

    def layers(inputs: np.ndarray) -> list[np.ndarray]:
        found = [inputs]
        for one in weights[:-1]:
            found.append(activation(found[-1] @ one))
        return [*found, special.softmax(found[-1] @ weights[-1], axis=1)]

    for _ in range(60):
        rows = random.integers(len(x), size=p["batch"])
        *inputs, chances = layers(x[rows])
        error = (chances - np.eye(10)[y[rows]]) / len(rows)
        for one, speed, given in reversed(list(zip(weights, speeds, inputs, strict=True))):
            speed[:] = p["momentum"] * speed - p["rate"] * (given.T @ error + p["decay"] * one)
            error = error @ one.T * slope(given)
            one += speed
    chances = layers(x_new)[-1][np.arange(len(y_new)), y_new]
    return float(np.fmin(-np.log(chances + 1e-12).mean(), 30))


def held_out() -> dict[str, Task]:
    network = {
        "rate": Log(1e-3, 3),
        "momentum": (0, 0.99),
        "decay": Log(1e-6, 0.1),
        "scale": Log(0.1, 5),
        "width": Int(8, 96, log=True),
        "layers": Int(1, 3),
        "batch": Int(8, 96, log=True),
        "activation": Choice(list(_ACTIVATIONS)),
    }
    mixed = {"kind": Choice(list("abcde")), "count": Int(1, 20), "size": Int(4, 256, log=True)}
    mixed |= {"u": (-4, 4), "rate": Log(1e-6, 1)}
    machine = {"C": Log(1e-2, 1e3), "gamma": Log(1e-5, 1), "coef0": (0, 2), "degree": Int(1, 4)}
    machine["kernel"] = Choice(["poly", "rbf", "sigmoid"])
    regression = {"C": Log(1e-2, 1e2), "gamma": Log(1e-4, 3), "epsilon": Log(1e-3, 2)}
    boosting = {"learning_rate": Log(1e-2, 1), "max_depth": Int(1, 6), "subsample": (0.2, 1)}
    boosting |= {"min_samples_leaf": Int(1, 50, log=True), "max_features": Int(1, 10)}
    boosting["n_estimators"] = Int(3, 30, log=True)
    hartmann = functools.partial(_hartmann, *_HARTMANN_6)
    return {
        "Branin, 2": _of_vector(_branin, [(-5, 10), (0, 15)], 0.39788735),
        "Rosenbrock, 3": _of_vector(optimize.rosen, [(-2, 3)] * 3, 0),
        "Ackley, 4": _of_vector(_ackley, [(-12, 20)] * 4, 0),
        "Hartmann, 6": _of_vector(hartmann, [(0, 1)] * 6, -3.32236802),
        "Levy, 10": _of_vector(_levy, [(-10, 6)] * 10, 0),
        "mixed, 5": Task(_mixed, mixed, 0),
        "SVR, 3": _model(svm.SVR, "diabetes", 221, regression),
        "SVC, 5": _model(svm.SVC, "digits", 200, machine, max_iter=2000),
        "boosting, 6": _model(
            ensemble.GradientBoostingRegressor, "diabetes", 221, boosting, random_state=0
        ),
        "network, 8": Task(_network, network),
    }


def tuning() -> dict[str, Task]:
    def rippled(x: np.ndarray) -> float:
        return (x**2).sum() + 6 * (np.sin(1.25 * x) ** 2).sum()

    def terraces(x: np.ndarray) -> float:
        return np.round(20 * np.log1p(x @ x)) / 20

    def tang(x: np.ndarray) -> float:
        return (x**4 - 16 * x**2 + 5 * x).sum() / 2

    def valley(x: np.ndarray) -> float:
        return (x[0] - 1) ** 2 + np.arange(2, len(x) + 1) @ (2 * x[1:] ** 2 - x[:-1]) ** 2

    ridge = {"alpha": Log(1e-4, 1e3), "gamma": Log(1e-4, 10), "coef0": (0, 3)}
    ridge["kernel"] = Choice(["laplacian", "poly", "rbf"])
    descent = {"alpha": Log(1e-6, 10), "eta0": Log(1e-5, 0.1), "l1_ratio": (0, 1)}
    descent["loss"] = Choice(["epsilon_insensitive", "huber", "squared_error"])
    splits = {"max_depth": Int(1, 12), "min_samples_leaf": Int(1, 60, log=True)}
    splits |= {"max_features": Int(1, 10), "ccp_alpha": Log(1e-4, 0.3)}
    nearest = {"n_neighbors": Int(1, 100, log=True), "p": Int(1, 2), "leaf_size": Int(5, 50)}
    nearest["weights"] = Choice(["distance", "uniform"])
    briefly = {"penalty": "elasticnet", "max_iter": 20, "tol": None, "random_state": 0}
    return {
        "camel, 2": _of_vector(_camel, [(-3, 3), (-2, 2)], -1.0316285),
        "Hartmann, 3": _of_vector(
            functools.partial(_hartmann, *_HARTMANN_3), [(0, 1)] * 3, -3.86278
        ),
        "ripples, 4": _of_vector(rippled, [(-3, 7)] * 4, 0),
        "terraces, 4": _of_vector(terraces, [(-3, 7)] * 4, -0.01),
        "Styblinski-Tang, 4": _of_vector(tang, [(-5, 5)] * 4, -156.664663),
        "Dixon-Price, 8": _of_vector(valley, [(-4, 6)] * 8, 0),
        "ripples, 8": _of_vector(rippled, [(-3, 7)] * 8, 0),
        "kernel ridge, 4": _model(kernel_ridge.KernelRidge, "diabetes", 150, ridge),
        "SGD, 4": _model(linear_model.SGDRegressor, "diabetes", 221, descent, **briefly),
        "tree, 4": _model(tree.DecisionTreeRegressor, "diabetes", 221, splits, random_state=0),
        "neighbours, 4": _model(neighbors.KNeighborsRegressor, "diabetes", 150, nearest),
    }
