"""Linear systems and eigenvalues, by products with an operator alone."""
