"""Tables and formulas in, checked arrays out. Nothing else reads the analyst's data."""
