"""A model and a table, lowered to what a solver takes. `base.MarginalProblem` is the protocol."""
