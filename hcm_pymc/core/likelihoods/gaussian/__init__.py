"""The full and the pairwise likelihood of answers that are jointly normal.

`likelihood` has the two classes. They take the model's `propensities.Propensities` and prepare them
once for `kernels.gaussian`: `batching` and `panel_batching` give each propensity a place in one of
the kernel's blocks, and `packing` writes the sparse map from the quantities to those blocks. `ties`
wraps either likelihood, for probit rankings whose ties make a sum of rectangles.
"""
