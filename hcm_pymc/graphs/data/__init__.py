"""The analyst's data in the open forms, so that ``pm.set_data`` reaches every formula.

- `columns` makes each column of the tables a ``pm.Data``.
- `expressions` translates a formula's arithmetic into PyTensor, and `coding` its factors and bases.
- `parametric` translates the expressions that hold parameters, with gradients that stay finite.
- `matrices` puts those together into design matrices.
- `exponents` lays out the exponents of a choice by alternative.
- `offsets` gives the parts of an index that are functions of both data and parameters.
"""
