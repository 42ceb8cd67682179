load_from:
  - python_module:
      module_name: glyco_pipeline.definitions
      location_name: glyco_pipeline
