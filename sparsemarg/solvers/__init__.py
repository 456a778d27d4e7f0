"""How models are fitted. `choose.solve` picks the solver."""
