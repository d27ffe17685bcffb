"""The model classes that an analyst writes, here called builders.

Each of `choice_model`, `iclv`, `latent_class`, `ghdm` and `spatial_gor` checks the arguments of one
family and turns them into a `ModelSpec`. Their base, `model.Model`, reads the data by that
description and does the rest: fitting, simulation and prior checks. `signature` gives the five the
same documentation and the same check of keywords, and `load` makes a builder again from a saved
fit.
"""
