"""Models of the body, and the simulated cohort that they drive."""
