"""Read the data files that are bundled with the package, for the ``load_`` functions."""

from importlib import resources

import pandas as pd


def read_bundled(name: str) -> pd.DataFrame:
    """Read ``data/<name>.csv.gz`` as it is."""
    with (resources.files(__package__) / "data" / f"{name}.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip")
