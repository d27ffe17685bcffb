"""Likelihoods given each person's latents, for methods that sample those with the parameters."""
