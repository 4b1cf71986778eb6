#!/usr/bin/env bash
# Runs the quick tests, which exercise every module in a few minutes.
#
#   test.sh [--all|--slow] [arguments for pytest]
#
#   --all    runs the slow tests too
#   --slow   runs only the slow tests
#
# env.sh lists the variables that choose other releases of the dependencies, such as ACS_LOWEST=1.
set -euo pipefail
tier="not slow"
case ${1:-} in
    --all) tier="" && shift ;;
    --slow) tier="slow" && shift ;;
esac
ACS_EXTRAS="test"
source "$(dirname "$0")/env.sh"
need venv java ps
need_environment
cd "$ACS_ROOT"
exec python -m pytest --numprocesses 2 --dist loadgroup --max-worker-restart 0 -m "$tier" "$@"
