"""Posterior of a linear model with a few large effects and many small ones.

``model`` defines the model, ``sampling`` sets its prior, and ``gibbs`` draws from it. From the draws,
``signals`` identifies the features with conditional effects and ``predictive`` computes the linear
prediction.
"""
