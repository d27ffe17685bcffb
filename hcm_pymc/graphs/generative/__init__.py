"""The generative form: the path diagram as a PyMC model, in which the latents are sampled.

`answers` puts it together, from the causes to the answers:

- `latents` adds a node for each latent, and `graphs.tastes` those for random coefficients.
- `errors` splits the errors that ``correlate=`` pairs, so that the outcomes become independent.
- Each type of outcome gives its own distribution (`OutcomeModel.distribution`), and `observed`
  makes that a node for the answers that are not missing.
- `classes` sums those distributions over latent classes, with the probabilities of `membership`.
- `spatial` has the one node of a spatial model.

Whatever is sampled for each person is a standard normal error, or a half normal one. A latent is a
``Deterministic`` of its causes and of such errors. So ``pm.do`` on a latent changes all that it
causes and nothing that it only correlates with, and ``pm.set_data`` on a cause moves the latent.
"""

from hcm_pymc.graphs.generative.answers import add_answers

__all__ = ["add_answers"]
