"""This job runs one of the simulation studies.

Usage: python jobs/reproduce.py STUDY --output DIR [--quick] [--engine spark]
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # This lets a checkout run with no install.

from acs_spark.cli import run_command
from acs_spark.studies.reproduce import command

if __name__ == "__main__":
    sys.exit(run_command(command, sys.argv[1:]))
