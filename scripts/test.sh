#!/usr/bin/env bash
# Runs the tests; arguments go to pytest. ACS_PYSPARK=3.5 ACS_NUMPY=1.26 scripts/test.sh runs them on those releases.
set -euo pipefail
ACS_EXTRAS="test"
source "$(dirname "$0")/env.sh"
need venv java ps
need_environment
cd "$ACS_ROOT"
exec python -m pytest --numprocesses 2 --dist loadgroup --max-worker-restart 0 "$@"
