"""Bundled data. Their sources and terms are in ``data/NOTICE.md``."""

from hcm_pymc.datasets.optima import load_optima
from hcm_pymc.datasets.swissmetro import load_swissmetro

__all__ = ["load_optima", "load_swissmetro"]
