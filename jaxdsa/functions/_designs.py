"""Constrained engineering designs. docs/functions.md says which version of each this is."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array


@dataclasses.dataclass(frozen=True)
class Design:
    """A cost to minimize under constraints, as `jaxdsa.functions.design` gives it.

    >>> from jaxdsa.functions import design
    >>> beam = design("welded-beam")
    >>> len(beam.bounds), round(beam.minimum, 6)
    (4, 1.724852)

    Attributes:
        name: As `design` and studies know it.
        cost: The value of one point.
        constraints: A point's vector, which is at most 0 where it is feasible.
        bounds: A (low, high) pair for each variable.
        minimum: The best known cost.
        minimizer: The published point of that cost. Its rounding may leave it just infeasible.
        source: Where the formulation comes from.
        integrality: Which variables are whole numbers, if any are.
    """

    name: str
    cost: Callable[[Array], Array] = dataclasses.field(repr=False)
    constraints: Callable[[Array], Array] = dataclasses.field(repr=False)
    bounds: tuple[tuple[float, float], ...]
    minimum: float
    minimizer: tuple[float, ...]
    source: str
    integrality: tuple[bool, ...] | None = None

    @property
    def arguments(self) -> dict[str, Any]:
        """The whole problem, as keywords for `minimize` or `Problem`."""
        return {
            "fun": self.cost,
            "bounds": list(self.bounds),
            "constraints": self.constraints,
            "integrality": self.integrality and list(self.integrality),
        }


def welded_beam_cost(x: Array) -> Array:
    weld, length, height, breadth = x
    return 1.10471 * weld**2 * length + 0.04811 * height * breadth * (14 + length)


def welded_beam_limits(x: Array) -> Array:
    weld, length, height, breadth = x
    load, overhang, young, rigidity = 6000.0, 14.0, 30e6, 12e6
    throat, half_depth = math.sqrt(2) * weld * length, (weld + height) / 2
    radius = jnp.sqrt(length**2 / 4 + half_depth**2)
    polar_moment = 2 * throat * (length**2 / 12 + half_depth**2)
    direct, torsional = load / throat, load * (overhang + length / 2) * radius / polar_moment
    shear = jnp.sqrt(direct**2 + direct * torsional * length / radius + torsional**2)
    buckling = 4.013 * young * height * breadth**3 / (6 * overhang**2)
    buckling *= 1 - height / (2 * overhang) * math.sqrt(young / (4 * rigidity))
    return jnp.array(
        [
            shear - 13_600,
            6 * load * overhang / (breadth * height**2) - 30_000,
            weld - breadth,
            0.10471 * weld**2 + 0.04811 * height * breadth * (14 + length) - 5,
            0.125 - weld,
            4 * load * overhang**3 / (young * height**3 * breadth) - 0.25,
            load - buckling,
        ]
    )


def spring_cost(x: Array) -> Array:
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def spring_limits(x: Array) -> Array:
    """Limit the deflection, shear stress, surge frequency and outer diameter."""
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12_566 * wire**3 * (coil - wire))
    return jnp.array(
        [
            1 - coil**3 * turns / (71_785 * wire**4),
            shear + 1 / (5108 * wire**2) - 1,
            1 - 140.45 * wire / (coil**2 * turns),
            (wire + coil) / 1.5 - 1,
        ]
    )


_PLATE = 0.0625
"""A plate's thickness in inches. A vessel's shell and heads are whole numbers of plates thick."""


def pressure_vessel_cost(x: Array) -> Array:
    shell, head, radius, length = _PLATE * x[0], _PLATE * x[1], x[2], x[3]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius


def pressure_vessel_limits(x: Array) -> Array:
    """Shell and heads must bear the pressure, and the volume must be enough."""
    radius, length = x[2], x[3]
    volume = jnp.pi * radius**2 * (length + 4 / 3 * radius)
    shell, head = 0.0193 * radius - _PLATE * x[0], 0.00954 * radius - _PLATE * x[1]
    return jnp.array([shell, head, 1 - volume / 1_296_000])


def speed_reducer_cost(x: Array) -> Array:
    face, module, teeth, lengths, diameters = x[0], x[1], x[2], x[3:5], x[5:]
    gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    return gears + jnp.sum(diameters**2 * (7.4777 * diameters + 0.7854 * lengths - 1.508 * face))


def speed_reducer_limits(x: Array) -> Array:
    """Limit two stresses in the teeth, each shaft's deflection and stress, and five proportions."""
    face, module, teeth, length_1, length_2, diameter_1, diameter_2 = x
    pitch = module * teeth
    ratios = [
        27 / (face * module * pitch),
        397.5 / (face * pitch**2),
        1.93 * length_1**3 / (pitch * diameter_1**4),
        1.93 * length_2**3 / (pitch * diameter_2**4),
        jnp.sqrt((745 * length_1 / pitch) ** 2 + 16.9e6) / (110 * diameter_1**3),
        jnp.sqrt((745 * length_2 / pitch) ** 2 + 157.5e6) / (85 * diameter_2**3),
        pitch / 40,
        5 * module / face,
        face / (12 * module),
        (1.5 * diameter_1 + 1.9) / length_1,
        (1.1 * diameter_2 + 1.9) / length_2,
    ]
    return jnp.array(ratios) - 1


_ALL = (
    Design(
        "welded-beam",
        welded_beam_cost,
        welded_beam_limits,
        bounds=((0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)),
        minimum=1.7248523086,
        minimizer=(0.205730, 3.470489, 9.036624, 0.205730),
        source="Coello Coello (2000), Computers in Industry 41, 113-127",
    ),
    Design(
        "spring",
        spring_cost,
        spring_limits,
        bounds=((0.05, 2), (0.25, 1.3), (2, 15)),
        minimum=0.0126652328,
        minimizer=(0.0516891, 0.3567177, 11.288966),
        source="Arora (1989), Introduction to Optimum Design",
    ),
    Design(
        "pressure-vessel",
        pressure_vessel_cost,
        pressure_vessel_limits,
        bounds=((1, 99), (1, 99), (10, 200), (10, 200)),
        minimum=6059.7143350484,
        minimizer=(13, 7, 42.0984456, 176.6365958),
        source="Kannan and Kramer (1994), Journal of Mechanical Design 116, 405-411",
        integrality=(True, True, False, False),
    ),
    Design(
        "speed-reducer",
        speed_reducer_cost,
        speed_reducer_limits,
        bounds=((2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.8, 8.3), (2.9, 3.9), (5, 5.5)),
        minimum=2996.3481649685,
        minimizer=(3.5, 0.7, 17, 7.3, 7.8, 3.350214, 5.286683),
        source="Golinski's, as in Cagnina, Esquivel and Coello Coello (2008), Informatica 32",
        integrality=(False, False, True, False, False, False, False),
    ),
)
DESIGNS = {design.name: design for design in _ALL}
