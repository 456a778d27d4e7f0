"""The immutable values that users receive. None of them calls a solver."""
