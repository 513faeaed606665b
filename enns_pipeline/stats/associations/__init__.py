"""Univariate association tests: each feature's effect size and q-value."""

from .table import compute_associations, describe_association_method

__all__ = ["compute_associations", "describe_association_method"]
