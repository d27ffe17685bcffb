"""Data for examples and tests: three real data sets, and surveys simulated after published designs.

Each ``load_`` function reads a file that is bundled with the package, and adds the columns that the
examples use. The sources and terms of the files are in ``data/NOTICE.md``.

Each ``simulate_`` function gives a pair ``(data, truth)``, where `truth` holds the parameters that
made the data, by the labels of the matching model. The simulators use none of the package's
models, so recovering `truth` is an independent test of those. `simulated` holds what they share.
"""

from hcm_pymc.datasets.ames import load_ames
from hcm_pymc.datasets.automated_vehicles import simulate_automated_vehicles
from hcm_pymc.datasets.bicycle_routes import simulate_bicycle_routes
from hcm_pymc.datasets.bicycling import simulate_bicycling
from hcm_pymc.datasets.optima import load_optima
from hcm_pymc.datasets.sensitivities import simulate_sensitivities
from hcm_pymc.datasets.structural_choice import simulate_latent_attributes, simulate_vehicle_survey
from hcm_pymc.datasets.swissmetro import load_swissmetro

__all__ = [
    "load_ames",
    "load_optima",
    "load_swissmetro",
    "simulate_automated_vehicles",
    "simulate_bicycle_routes",
    "simulate_bicycling",
    "simulate_latent_attributes",
    "simulate_sensitivities",
    "simulate_vehicle_survey",
]
