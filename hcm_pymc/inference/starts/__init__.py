"""Starting values for the search for the mode.

`rough` guesses every parameter from cheap separate fits, with `random_coefficients` for the
outcomes that have those. `plain` reads the analyst's ``starts=``, and makes the starts of a model
without classes from that guess. `latent_class` makes those of a model with classes, and says when
the search has tried enough of them. `curved` prepares the starts of a model whose formulas have
parameters such as powers.
"""
