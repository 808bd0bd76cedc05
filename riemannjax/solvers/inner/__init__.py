"""Bounded inner loops over an inner product and an operator. They know no manifold."""
