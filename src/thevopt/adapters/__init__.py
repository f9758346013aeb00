"""Solving the models of Pyomo and linopy. Each module needs its modelling package."""
