"""Sweeps: a network varied along one or two quantities, planned and measured at each point."""

from testbed._experiments.sweep.quantities import QUANTITIES, Axis, Quantity
from testbed._experiments.sweep.records import Row, Sweep, define_sweep
from testbed._experiments.sweep.runner import run_sweep
from testbed._experiments.sweep.store import CSV_FILE, SWEEP_FILE, read_rows, read_sweep

__all__ = [
    "CSV_FILE",
    "QUANTITIES",
    "SWEEP_FILE",
    "Axis",
    "Quantity",
    "Row",
    "Sweep",
    "define_sweep",
    "read_rows",
    "read_sweep",
    "run_sweep",
]
