"""Numba numerics on plain arrays. Nothing here imports PyTensor or pandas."""
