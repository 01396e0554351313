"""The controller daemon. It plans, places and gives orders; in a round it carries no file bytes."""

from testbed._controller.controller import Controller
from testbed._controller.library import open_library
from testbed._controller.service import ControllerSettings, open_controller, run_controller
from testbed._controller.shuffle import JobReport, run_job

__all__ = [
    "Controller",
    "ControllerSettings",
    "JobReport",
    "open_controller",
    "open_library",
    "run_controller",
    "run_job",
]
