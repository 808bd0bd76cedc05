"""Accelerated methods for geodesically convex costs."""
