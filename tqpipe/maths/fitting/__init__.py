"""Fitting charts to points whose integrand values are known."""

from tqpipe.maths.fitting.islands import fit_mixture

__all__ = ["fit_mixture"]
