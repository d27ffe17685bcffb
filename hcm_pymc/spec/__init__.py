"""The description of a model, as frozen records of plain values that are checked without data.

The analyst writes most of these records, such as `Choice` or `Prior`, and a builder gathers them
into one `ModelSpec`. `hcm_pymc.design` then reads the data that they name. A saved fit stores each
record by the names of its class and fields, so those names must not change.

- `records` has the base class, and the helpers that check and normalise arguments.
- `outcome_base` has what all outcomes share, `outcomes` and `ordered` the types with one formula,
  and `choice` the choice and the ranking.
- `protocols` says how a latent class decides, `membership` what puts a person in a class, and
  `classes` lists the classes that follow from the two.
- `spatial` has the rules that define neighbours, and `prior` the prior of one parameter.
- `parameters` checks ``parameters=`` and ``bounds=``.
- `model` has `ModelSpec`, and the options that all builders share.
"""
