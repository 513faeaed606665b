"""Fitting after the selection: panel size, prediction model and the resulting ``FitResult``."""
