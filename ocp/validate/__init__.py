"""Checks of a result: Pontryagin's conditions, agreement of two solutions, claimed equations."""
