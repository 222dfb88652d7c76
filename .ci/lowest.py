"""Prints each dependency at its declared floor, as constraints for pip."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
sys.stdout.writelines(requirement.replace(">=", "==") + "\n" for requirement in project["dependencies"])
