"""The Dagster code location that workspace.yaml and `glyco ui` load."""

from glyco_pipeline.defs.build import build_definitions
from glyco_pipeline.defs.resources import home_from_environment

defs = build_definitions(home_from_environment())
