"""Products and solves with sparse matrices."""
