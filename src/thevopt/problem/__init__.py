"""The problem type, its distributed form and its results."""
