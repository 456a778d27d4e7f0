"""Log-linear models, fitted in their free parameters.

`solve` splits a model into components, `facial` finds each one's likelihood zeros, and `ipf` or `newton`
fits it through one of the `representations`. `joint` adds marginal constraints.
"""
