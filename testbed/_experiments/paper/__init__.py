"""Reproducing Ibrahim, Zewail and Yener's paper: its values, ours, and those on the wire."""

from testbed._experiments.paper.runner import reproduce

__all__ = ["reproduce"]
