"""Rotations, rigid motions and other groups, and manifolds built from them."""
