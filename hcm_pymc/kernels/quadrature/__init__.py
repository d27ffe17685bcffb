"""Integrate each unit's product of pieces over its nodes t, sixteen nodes at a time.

A row of a piece is a sum of cells, each times a feature of the node. Feature 0 is 1, the next are
the coordinates of t, and the rest are products of coordinates, of which the last few also have a
factor exp(growth . t). A node weighs its own weight times exp(-e' P e / 2), where e = t - mean.

The derivative of the log of the integral is the posterior mean of that of the log integrand, so
one pass over the nodes gives both, and nothing is kept for each node.
"""
