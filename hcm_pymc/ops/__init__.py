"""Normal and skew-normal rectangle probabilities on PyTensor tensors, for any PyMC model.

`mvncd` has these two public functions and their Op. `vector` has the Ops through which the
library's own models enter a PyMC graph. `base` is the class that all those Ops share.
`in_numba`, `in_jax` and `lengths` run them on those backends, and `pytensor_internals` holds their
uses of PyTensor's private parts.
"""

from hcm_pymc.ops import lengths  # noqa: F401 (it registers a rewrite)
from hcm_pymc.ops.mvncd import mvn_logcdf, skew_normal_logcdf

__all__ = ["mvn_logcdf", "skew_normal_logcdf"]
