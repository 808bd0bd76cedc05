"""Solvers: the interface and the driver, then one method a file. Import them from `riemannjax`."""
