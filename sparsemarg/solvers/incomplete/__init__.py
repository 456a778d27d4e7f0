"""Latent variables and missing answers.

`network` fits a product of conditional distributions, and `em` any other log-linear design.
`support` and `lifted` fit a marginal model by the saturated likelihood, and so give the fit that
deviances are measured from.
"""
