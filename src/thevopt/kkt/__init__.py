"""Solvers for the KKT system of a tree of blocks."""
