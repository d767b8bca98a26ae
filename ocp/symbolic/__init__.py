"""Readable formulas, by SymPy. Nothing numerical depends on them."""
