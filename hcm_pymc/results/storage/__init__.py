"""A fit as one NetCDF file, which can be opened without running any code from it.

`file` writes and reads the file's groups. `codec` turns the model's description and data into JSON
and plain arrays, and `decoding` turns them back, both with the help of `dtypes`. `used_columns`
picks the columns that a model reads, and `additions` keeps what the analyst added to `Fit.idata`.
`hcm_pymc.builders.load` makes the fit again from what was read.
"""
