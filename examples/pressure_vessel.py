"""The cheapest cylindrical pressure vessel: two integer plate thicknesses, three constraints."""

import jaxdsa

VESSEL = jaxdsa.functions.design("pressure-vessel")


def design() -> jaxdsa.Result:
    return jaxdsa.minimize(**VESSEL.arguments, max_evals=30_000, repeats=20)


if __name__ == "__main__":
    result = design()
    near = result.success & (result.fun < 1.01 * VESSEL.minimum)
    print(f"{near.sum()} of 20 repeats are feasible and within 1% of {VESSEL.minimum:.2f}")
    print(f"the best costs {result.fun.min():.2f}, at {result.x[result.fun.argmin()]}")
