"""How problems are solved. `choose.SOLVERS` says which solver serves which problem."""
