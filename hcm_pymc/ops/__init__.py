"""PyTensor Ops, for use in any PyMC model."""

from hcm_pymc.ops.mvncd import mvn_logcdf, skew_normal_logcdf

__all__ = ["mvn_logcdf", "skew_normal_logcdf"]
