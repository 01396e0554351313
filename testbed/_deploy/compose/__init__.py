"""A Docker Compose project for a topology: its daemons, Prometheus and Grafana."""

from testbed._deploy.compose.folder import write_folder
from testbed._deploy.compose.library import library_warnings
from testbed._deploy.compose.names import service_names
from testbed._deploy.compose.project import project_files

__all__ = ["library_warnings", "project_files", "service_names", "write_folder"]
