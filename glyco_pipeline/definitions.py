"""The Dagster code location that workspace.yaml and `glyco ui` load."""

from glyco_pipeline.defs.build import build_definitions, warn_of_no_home
from glyco_pipeline.defs.resources import home_from_environment

warn_of_no_home(home_from_environment())
defs = build_definitions(home_from_environment())
