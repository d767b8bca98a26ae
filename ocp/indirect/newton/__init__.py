"""The sweep with Newton steps, for problems in which H gives the controls no smooth law.

The states go forward and the costates back, as in any sweep. The controls, piecewise linear in
time, and the free values then take a Newton step on the second variation of the objective.
Limits enter as an augmented Lagrangian, and bounds as a barrier.

    grid -> forward -> backward -> descent -> refinement -> solver
"""
