"""The search among decomposable log-linear models.

Two such models that differ in the edge `a - b` differ by the independence of `a` and `b` given
their common neighbours (Frydenberg and Lauritzen, 1989). `scores` works out what that edge is worth
from its one margin, `chordal` says which edges may come and go, and `stepwise` chooses among them.
"""
