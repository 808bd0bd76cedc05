"""What every solver shares: its interface, its state, the loop, stopping and the result."""
