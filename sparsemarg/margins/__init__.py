"""Stored cells, and the operator `M` that sums them into stacked margins."""
