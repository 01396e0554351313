"""One file for each scheme, and the registry."""
