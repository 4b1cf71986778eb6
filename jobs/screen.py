"""spark-submit jobs/screen.py --input PATH --label COLUMN --output DIR [options]"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # a checkout needs no install

from acs_spark.cli import main

if __name__ == "__main__":
    sys.exit(main())
