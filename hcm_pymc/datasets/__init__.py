"""Bundled data. Their sources and terms are in ``data/NOTICE.md``."""

from hcm_pymc.datasets.optima import load_optima

__all__ = ["load_optima"]
