"""Covariances, the delta method, tests, intervals and criteria, on a `Linearisation`."""
