"""Bundled data, whose sources and terms are in ``data/NOTICE.md``, and simulated surveys."""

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
