"""Indirect methods: solve the optimality system of Pontryagin's principle."""
