"""Evaluate the analyst's PyTensor graphs without compiling them.

`interpreter` runs one node after another, by the NumPy functions of `operations`.
"""
