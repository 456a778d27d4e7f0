"""Aitchison and Silvey's algorithm (Evans and Forcina 3.1, 3.5) as a primal-dual Newton method.

Read `iterate` for the equations, `system` for the step that solves them, `stepper` for its length,
and `path` for when to stop. `problems.empty` holds the mass on empty cells, and `certify` checks
the result. `dual` is a short cut for linear equalities.
"""
