"""Methods that search along a line."""
