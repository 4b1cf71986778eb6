"""This job screens a table. It is `acs-screen` in the form that spark-submit takes.

Usage: spark-submit jobs/screen.py --input PATH --label COLUMN --output DIR [options]
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # This lets a checkout run with no install.

from acs_spark.cli import main

if __name__ == "__main__":
    sys.exit(main())
