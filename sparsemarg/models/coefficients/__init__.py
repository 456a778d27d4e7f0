"""Functions of marginal probabilities, to estimate or to constrain.

`base` has the public `Coefficient`, which wraps a `Functional` from `kinds`. `named` has the
coefficients that users call, and `formulas` their formulas; `jets` and `curves` differentiate them;
and `comparisons` makes models of them.
"""
