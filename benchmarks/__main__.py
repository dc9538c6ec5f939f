"""Measure jaxdsa beside its peers. Without names it runs all that concern speed."""

import argparse
import platform
import subprocess
import sys
from pathlib import Path

import jax

from benchmarks import (
    clusters,
    cold,
    costly,
    devices,
    first_answer,
    fits,
    fronts,
    intervals,
    large_fits,
    networks,
    nist,
    noise,
    objectives,
    ode_fits,
    papers,
    quality,
    rows,
    since_release,
    studies,
    warm,
)

SPEED = {
    "evosax": warm.against_evosax,
    "long-run": warm.long_run,
    "many-repeats": warm.many_repeats,
    "medium-swarms": warm.medium_swarms,
    "large-swarm": warm.large_swarm,
    "cma": warm.against_evosax_cma,
    "plain": warm.against_plain_jax,
    "python": warm.python_objectives,
    "numpy-swarms": warm.numpy_swarms,
    "scaling": warm.scaling,
    "devices": devices.two_against_one,
    "closures": objectives.closures,
    "formulas": objectives.formulas,
    "new-objectives": first_answer.new_objectives,
    "first-result": first_answer.first_in_a_process,
    "ellipsoid": cold.ellipsoid,
    "study": cold.study,
    "bbob-study": studies.bbob_suite,
    "large-report": studies.large_report,
}
OTHERS = {
    "reproductions": cold.reproductions,
    "coco": quality.against_peers,
    "ablation": quality.ablation,
    "nist": nist.certified_fits,
    "many-fits": fits.many_fits,
    "ode-fits": ode_fits.against_optimistix,
    "costly": costly.against_optuna,
    "costly-choice": costly.time_to_choose,
    "busy-workers": costly.busy_workers,
    "fronts": fronts.against_pymoo,
    "true-fronts": fronts.with_gradients,
    "nsga-speed": fronts.nsga_speed,
    "first-front": fronts.first_front,
    "coverage": intervals.coverage,
    "intervals": intervals.against_lmfit,
    "large-fits": large_fits.overheads,
    "constrained-descents": since_release.constrained_descents,
    "since-last-release": since_release.everyday_waits,
    "bbob-gradients": fits.bbob_with_gradients,
    "clusters": clusters.small_clusters,
    "large-cluster": clusters.large_cluster,
    "hops-ablation": clusters.ablated_hops,
    "noisy-bbob": noise.bbob,
    "noisy-sphere": noise.sphere,
    "noisy-models": noise.models,
    "networks": networks.warm,
    "networks-first": networks.first_calls,
    "networks-memory": networks.memory,
    "networks-learning": networks.learning,
    "rows": rows.wanted_rows,
    "shifted": papers.shifted_dsa_functions,
    "long-runs": papers.long_runs,
}


def main() -> None:
    known = SPEED | OTHERS
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument("--nist", type=Path, metavar="FOLDER", help="NIST's .dat files, for nist")
    arguments = parser.parse_args()
    names = arguments.names or SPEED
    if "nist" in names and not (arguments.nist and any(arguments.nist.glob("*.dat"))):
        parser.error("nist needs --nist FOLDER, with NIST's .dat files of nonlinear regressions")
    if unknown := set(names) - set(known):
        parser.error(f"unknown: {', '.join(unknown)}. Known: {', '.join(known)}")
    if len(names) > 1:
        # A child's peak memory starts at its parent's, so no benchmark may raise that for the next.
        folder = ["--nist", arguments.nist] if arguments.nist else []
        for name in names:
            subprocess.run([sys.executable, "-m", "benchmarks", name, *folder], check=True)
        return
    (name,), device = names, jax.devices()[0]
    print(f"\n{name}: {str(known[name].__doc__).splitlines()[0]}")
    print(
        f"  Python {platform.python_version()}, JAX {jax.__version__}, on {device.device_kind} "
        f"({device})"
    )
    for line in known[name](*[arguments.nist] * (name == "nist")):
        print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
