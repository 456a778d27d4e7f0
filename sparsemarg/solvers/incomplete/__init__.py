"""Latent variables and missing answers.

`em` fits a model that has a log-linear design, in its parameters. `lifted` hands any other to the
Lagrangian solver, and so gives the saturated fit that deviances are measured from.
"""
