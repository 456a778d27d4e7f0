"""Log-linear models, fitted in their free parameters.

`solve` splits a model into prime components, `facial` finds each one's likelihood zeros, and
`factors.ipf` or `newton` fits it through one of `factors.representations`. `joint` adds marginal
constraints, by `sqp` or `multipliers`.
"""
