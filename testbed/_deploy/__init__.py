"""Networks to run: local processes, compose projects, and clients of a controller."""
