"""The figures. Matplotlib is imported only when one is drawn.

`estimates` plots coefficients, latents, classes and scenarios, `paths` draws the path diagram, and
`ppc` the predictive checks. `style` has their colours and the helpers that they share.
"""
