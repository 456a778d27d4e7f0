"""Relational models. `forcina` is the algorithm, and `designs` has the sums that it needs."""
