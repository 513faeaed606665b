"""Stepwise screening on all rows, by score tests on the residuals of cross-fitted networks."""
