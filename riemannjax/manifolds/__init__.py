"""Manifolds: the interface, then one family a file. Import them from `riemannjax`."""
