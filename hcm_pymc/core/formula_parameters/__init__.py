"""The parameters of ``parameters=``, which formulas use inside their terms.

- `pieces` lists the parts of a model's indices that change with them.
- `sizes` measures how much each one moves its index, which gives its unit and its default prior.
- `blocks` makes their blocks, and measures the model's coefficients and constants given them.
"""
