"""Held-out evaluation: splits, cross-validation, baselines and confidence intervals."""
