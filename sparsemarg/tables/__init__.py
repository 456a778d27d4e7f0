"""Counts, cross-classified by named variables with labelled levels."""
