"""Text to plain data and back. No MPI and no solver."""
