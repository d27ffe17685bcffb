"""Latent classes: their parameters, their likelihood and their symmetries."""
