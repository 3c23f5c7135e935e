"""Polynomials, their certificates and their phase angles."""

from pl_uhlmann.qsp.phases import MAX_DEGREE, Phases
from pl_uhlmann.qsp.sign import SignPolynomial, sign_polynomial

__all__ = ["MAX_DEGREE", "Phases", "SignPolynomial", "sign_polynomial"]
