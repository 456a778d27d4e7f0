"""Log-linear models, fitted in their free parameters.

`solve` splits a model into atoms, `facial` finds each one's likelihood zeros, and `ipf` or `newton`
fits it through one of the `carriers`. `joint` adds marginal constraints.
"""
