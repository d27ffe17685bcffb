"""Predictive checks, which compare the survey with surveys simulated from the model.

`replicate` simulates the surveys. `statistics` defines what is measured in each outcome, and
`correlations` what is measured between them. `check` tabulates where the real survey lies among the
simulated ones.
"""
