"""CEC 2022 beside L-SHADE and pycma: `pip install ioh cma`.

The competition's own size is `study(max_evals=200_000, repeats=30)`.
"""

import jaxdsa


def study(max_evals: int | str = "1000*D", repeats: int = 5) -> jaxdsa.Study:
    algorithms = ["adaptive-dsa", "l-shade", "pycma"]
    return jaxdsa.Study(algorithms, "cec2022", dims=10, max_evals=max_evals, repeats=repeats)


if __name__ == "__main__":
    results = study().run("results/cec2022", workers=2, progress=True)
    print(results.table().to_string(index=False))
    print(results.report("results/cec2022"))
