"""The functions of ``terms=``, which the analyst writes in PyMC and PyTensor.

`calling` calls such a function inside a PyMC model of its own. `rows` fixes the statistics that it
takes over rows, so that each row's value depends on that row alone. `derivatives` evaluates and
differentiates the graph. `term` joins these into the `TermFunction` that the rest of the package
uses, and gives the graph to other PyMC models.
"""

from hcm_pymc.graphs.terms.term import PymcTerm, term_tensors

__all__ = ["PymcTerm", "term_tensors"]
