load_from:
  - python_module: enns_pipeline.assets.definitions
