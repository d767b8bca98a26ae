"""Loops round `solve`, for problems that are stated in other terms than the standard form has."""
