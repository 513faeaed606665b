"""Reproduction of the experiments of Yang and Maiti (2021), compared with the published results."""
