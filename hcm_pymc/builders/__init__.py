"""The models that an analyst writes. Each checks its family's rules, and `Model` does the rest."""
