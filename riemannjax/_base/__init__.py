"""Pytrees, checks on arguments, types, display and sharding. Nothing here knows a manifold."""
