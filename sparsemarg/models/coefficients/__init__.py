"""Functions of marginal probabilities, to estimate or to constrain.

`base` says what a coefficient is. `named` has those that users call, with their `formulas`; `jets`
and `curves` differentiate them; and `comparisons` makes models of them.
"""
