"""Pipeline stages, independent of Dagster. Each stage computes only the results missing from the store.

Modules that load torch or scikit-learn are imported inside functions, on a cache miss, so that a fully
cached run stays fast.
"""
