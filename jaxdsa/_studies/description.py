"""A plan as JSON: all that decides its runs, and all that reports need."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np

from jaxdsa._storage.digests import changed_settings, digest, name_of, plain_data, source_digest
from jaxdsa._storage.identity import identity_of, identity_of_rival
from jaxdsa._studies import cec2022
from jaxdsa._studies.contenders import Contender
from jaxdsa._studies.growth import BY_NAME
from jaxdsa._studies.plan import Plan, Row
from jaxdsa._studies.record import Facts
from jaxdsa._studies.rivals import Rival
from jaxdsa._studies.tasks import Task
from jaxdsa.functions._bbob import BBOBFormula

_LONGEST_SHOWN = 40


def _for_json(value: object) -> object:
    """Make a value fit for JSON, which has no infinity, so that becomes text."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _for_json(item) for key, item in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if isinstance(value, str | int | float | None) else name_of(value)


def _code_and_data(code: object, *data: object, named: bool) -> str | None:
    """Digest a function's code and data. jaxdsa's own, which shows neither, gives None."""
    if isinstance(code, functools.partial):
        data = *data, code.args, code.keywords
    seen = [*filter(None, [source_digest(code)]), *plain_data(data, named)]
    return digest(seen) if seen else None


def _code_facts(key: str, digest_of: Callable[..., str | None]) -> Facts:
    """Give a function's digests. Formats 1 and 2 have the one without names; see `growth`."""
    unnamed, named = digest_of(named=False), digest_of(named=True)
    return {key: unnamed} | ({} if named == unnamed else {key + BY_NAME: named})


def _algorithm_facts(contender: Contender, source_of: Callable[[type], str | None]) -> Facts:
    algorithm = contender.algorithm
    if isinstance(algorithm, Rival):
        changed, every = algorithm.settings, algorithm.all_settings
        code = _code_facts("algorithm_code", functools.partial(_code_and_data, algorithm.solve))
        code["algorithm_identity"] = identity_of_rival(algorithm.solve)
    else:
        changed = changed_settings(algorithm)
        every = {f.name: getattr(algorithm, f.name) for f in dataclasses.fields(algorithm)}
        code = {"algorithm_code": source_of(type(algorithm))}
        code["algorithm_identity"] = identity_of(algorithm)
    return {
        "algorithm_name": algorithm.name,
        "revision": algorithm.revision,
        "settings": _for_json(changed),
        "all_settings": _for_json(every),
        **code,
    }


def _shown_options(task: Task) -> Iterator[tuple[str, object]]:
    for key, value in task.options.items():
        if key in ("constraints", "equalities"):
            yield key, " and ".join(map(name_of, value))
        elif key not in ("bounds", "maximize", "noisy", "equality_tolerance"):
            size = max(len(jax.tree.leaves(value)), np.size(getattr(value, "T", 0)))
            yield key, _for_json(value) if size <= _LONGEST_SHOWN and key != "args" else "given"
    if not task.jit:
        yield "jit", "False, and so in float64"


def _problem_facts(task: Task, dim: int, dtype: np.dtype) -> Facts:
    """Describe what a problem has beyond a plain JAX function, which is known by its values."""
    objective = task.objective(dim, dtype)
    traits, space = objective.traits, objective.space
    tolerance = np.asarray(traits.equality_tolerance).tolist()
    flags = traits.skip_infeasible, traits.shared_key, objective.vectorized, task.jit
    stored_space = dataclasses.replace(space, scale=None, unordered=None)
    if "integrality" in task.options and space.integer is None:  # the format has a blank mask
        stored_space = dataclasses.replace(stored_space, integer=space.whole())
    facts = {
        "maximize": objective.maximize,
        "equality_tolerance": tolerance if objective.may_have_equalities else None,
        "all_integer": bool(space.whole().all()),
        "options": dict(_shown_options(task)),
        "space": digest([*jax.tree.leaves(stored_space), *flags, traits.constrained]),
    }
    if objective.has_constraints:
        facts["has_constraints"] = True
    if objective.layout.menus:
        facts["choices"] = [menu.described() for menu in objective.layout.menus]
    if not task.jit:

        def function_code(named: bool) -> str | None:
            seen = functools.partial(_code_and_data, named=named)
            limits = [seen(c.fun, c.args, c.lower, c.upper) for c in objective.separate_constraints]
            limits += [seen(objective.gradient)] if callable(objective.gradient) else []
            return seen(task.function.formula, objective.args, objective.layout.fixed.data, limits)

        facts |= _code_facts("function_code", function_code)
    return facts


def _function_facts(task: Task, dim: int, dtype: np.dtype) -> Facts:
    function, formula, gradient = task.function, task.function.formula, task.options.get("gradient")
    facts = {
        "formula": name_of(formula),
        "bounds": _for_json([function.lower, function.upper]),
        "minimizer": _for_json(function.minimizer),
        "noisy": task.is_noisy,
        "gradient": callable(gradient) or (bool(gradient) and task.jit),
        "shift_seed": function.shift_seed,
        "rotation_seed": function.rotation_seed,
        "minimum": function.minimum,
        "target": task.target,
        "centred": task.centred,
    }
    if isinstance(formula, BBOBFormula):
        instances = _for_json(task.instances) if task.suite else [formula.instance]
        facts |= {"suite": task.suite, "number": formula.number, "instances": instances}
    if formula is cec2022.value:
        facts |= cec2022.revision_facts(task.options["args"])
    return facts if task.is_plain else facts | _problem_facts(task, dim, dtype)


def described(plan: Plan) -> Facts:
    of_algorithm, of_function = functools.cache(_algorithm_facts), functools.cache(_function_facts)
    source_of = functools.cache(source_digest)

    def describe(row: Row) -> Facts:
        return {
            "algorithm": row.contender.label,
            "function": row.task.function.name,
            "dim": row.dim,
            "population": row.contender.algorithm.size(row.dim),
            "max_evals": row.max_evals,
            "max_loops": row.max_loops,
            "grid_population": row.grid_population,
            "fresh_draws": row.fresh_draws,
            "redone": 0,
            **of_algorithm(row.contender, source_of),
            **of_function(row.task, row.dim, plan.dtype),
        }

    return {
        "paper": plan.paper,
        "repeats": plan.repeats,
        "seed": plan.seed,
        "dtype": plan.dtype.name,
        "rows": [describe(row) for row in plan.rows],
    }
