"""The regression algorithm of Evans and Forcina, which lists the cells.

`table` fits one table (3.2 and 3.5), `strata` a table for each value of the covariates (4), and
`lasso` penalises the parameters (5). The first and the last use `problems.link`, or for a lasso
on logits of single levels `problems.loglinear_link`.

`pseudo_lasso` and `pseudo_path` are the lasso for wide tables, which lists no cells.
"""
