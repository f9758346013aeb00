"""Factorisations of blocks that stop at their ports."""
