"""Maps from g2o files, for the cost that they state."""
