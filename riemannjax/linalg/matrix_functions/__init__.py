"""Functions and factorizations of matrices, with finite derivatives at repeated eigenvalues."""
