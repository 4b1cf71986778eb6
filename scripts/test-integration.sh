#!/usr/bin/env bash
# Runs the tests against Spark's own Delta and Iceberg connectors; arguments go to pytest.
set -euo pipefail
ACS_EXTRAS=test
ACS_PYSPARK=4.1  # the latest that both connectors support; tests/integration/pom.xml names their builds for it
source "$(dirname "$0")/env.sh"
need_java
need_environment
command -v mvn >/dev/null || install_system_package "Maven, for the connectors' jars," maven maven maven
cd "$ACS_ROOT"

export ACS_JARS="$ACS_VENV/jars"
if ! cmp -s tests/integration/pom.xml "$ACS_JARS/pom.xml"; then
    echo "Fetching jars into $ACS_JARS." >&2
    rm -rf "$ACS_JARS"
    mvn --quiet --batch-mode --file tests/integration/pom.xml --activate-profiles connectors \
        dependency:copy-dependencies -DincludeScope=runtime -DoutputDirectory="$ACS_JARS/connectors"
    cp tests/integration/pom.xml "$ACS_JARS"
fi
exec python -m pytest "${@:-tests/integration}"
