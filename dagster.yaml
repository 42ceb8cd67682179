# Read by `dagster dev` when DAGSTER_HOME is not set. A home has its own copy.
telemetry:
  enabled: false
