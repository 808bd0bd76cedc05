"""Constraints and penalties, by an augmented Lagrangian around any smooth solver."""
