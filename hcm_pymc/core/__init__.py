"""Parameters, priors and constraints; the likelihood; and the PyMC model made of them."""
