"""A `vmap` for CPUs, which puts the mapped axis last, where the vector registers reach it.

XLA runs a short last axis at about scalar speed. So R copies of an (N, D) array are stored here as
(1, D, N * R), and a sum over D adds whole vectors. `layout.py` says how arrays are stored,
and `rules.py` what each operation then does. `stepper.py` applies the rules to the body of a loop,
if that pays.
"""
