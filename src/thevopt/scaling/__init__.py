"""Scaling studies: their runs, their figures, and a cost model fitted to them."""
