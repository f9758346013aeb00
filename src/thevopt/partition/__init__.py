"""Tearing graphs and matrices into blocks."""
