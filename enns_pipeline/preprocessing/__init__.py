"""Normalization, imputation, adjustment and pooling, fitted on the training rows only."""
