"""Ensembles of small neural networks: the torch module, its training, and the fitted predictor."""
