"""Sweeps: a network varied along one or two quantities, planned and measured at each point."""

from testbed._experiments.sweep.definition import Schemes, Vary, define_sweep
from testbed._experiments.sweep.runner import run_sweep

__all__ = ["Schemes", "Vary", "define_sweep", "run_sweep"]
