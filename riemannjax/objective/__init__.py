"""A cost on a manifold, with its derivatives."""
