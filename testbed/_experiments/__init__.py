"""Sweeps, the paper's claims and the coded shuffle."""
