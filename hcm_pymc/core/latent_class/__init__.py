"""Latent classes: their parameters, their likelihood and their symmetries.

A model with classes is rewritten as ordinary outcomes, so that the usual likelihoods serve it.
`model.LatentClassCore` puts these steps together:

- `sharing` decides which parameters each class has, and which it shares with others.
- `subjects` says which terms each parameter is about.
- `blocks` makes those parameters, and the parameters of membership.
- `copies` gives an outcome as some classes have it.
- `class_outcomes` lists those copies and the criteria, and says how they sum over the classes.
- `checks` refuses what cannot be fitted.
- `relabelling` finds the classes that can swap names, and puts results in one order.

A unit is the unit that has one class: a person, or a task under ``panel="independent"``. A
criterion is an unobserved outcome that decides the class (see `hcm_pymc.spec.classes`). The pooled
model is the same model without classes.
"""
