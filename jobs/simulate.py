"""This job writes one of the paper's models to Parquet.

Usage: spark-submit jobs/simulate.py --model e --rows N --features P --output DIR
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # This lets a checkout run with no install.

from acs_spark.cli import run_command
from acs_spark.studies.simulate import command

if __name__ == "__main__":
    sys.exit(run_command(command, sys.argv[1:]))
