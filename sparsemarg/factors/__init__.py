"""Factors over named variables, and the tables that are products of them.

`factor` is the algebra, `junction` builds the trees and `propagation` passes messages on them.
`factored` has the tables, and `ipf` scales a product to given margins.
"""
