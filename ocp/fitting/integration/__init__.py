"""Integrating one model for many parameter values at once, with or without delays.

A fit integrates its model a few hundred times to find the optimum, and a few thousand times to draw
from the posterior. CVODES takes milliseconds for each run of a small model, and knows no delays.
Here the Runge-Kutta steps, their error control and the look-up of delayed values are all one CasADi
graph, which makes a run ten to a hundred times cheaper. `fit` checks the result against `simulate`.
"""
