"""Application data turned into problems."""
