"""How predictions respond to a change: scenarios, elasticities and values in money.

- `scenarios` averages predictions into shares, and compares the shares on two sets of data.
  `changes` and `differences` read what a scenario changes, and `merging` joins levels.
  `treatments` splits an effect into its paths, and `elasticities` takes a slope in one variable.
- `utility_slopes` differentiates an outcome's design matrix, and `marginal_utilities` turns that
  into the slope of utility for a simulated population. From those, `valuation` computes willingness
  to pay and discount rates, and `surplus` consumer surplus. `ranges` tells if a ratio has a mean.
- `spatial` has the direct and spillover effects of a spatial model, and its map.

Each quantity is computed at the estimate and at draws of the parameters, which give its sd and
interval (`hcm_pymc.results.intervals`). `Fit` has a method for each, and documents the arguments.
"""
