"""Numerical routines: scaling, linear algebra, penalized regression and association tests."""
