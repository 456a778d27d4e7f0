"""A model and a table, lowered to what a solver takes. Each kind is a `base.Problem`."""
