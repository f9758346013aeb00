"""Saving a method's state, and continuing from it on any number of ranks."""
