"""Dagster assets, checks, jobs, sensors, schedules and resources."""
