#!/usr/bin/env bash
# Runs the tests that need jars from Maven, and servers of their own on loopback.
#
#   test-integration.sh [connectors|hadoop] [arguments for pytest]
#
#   connectors   Spark's own Delta and Iceberg connectors
#   hadoop       YARN, HDFS and s3a://, at the version of PySpark's own Hadoop jars
set -euo pipefail
case ${1:-} in
    # The latest that both connectors support. tests/integration/pom.xml names their builds for it.
    connectors) ACS_PYSPARK=4.1 ;;
    hadoop) ;;
    *)
        source "$(dirname "$0")/env.sh"
        need venv java ps mvn
        # Side by side, since each leaves a core idle for much of its time.
        ("$0" connectors "$@" 2>&1 | sed 's/^/connectors: /') &
        status=0
        "$0" hadoop "$@" || status=$?
        wait $! || status=$?
        exit $status
        ;;
esac
ACS_EXTRAS="test"
source "$(dirname "$0")/env.sh"
need venv java ps mvn
need_environment
cd "$ACS_ROOT"

export ACS_JARS="$ACS_VENV/jars/$1"
if ! cmp -s tests/integration/pom.xml "$ACS_JARS/pom.xml"; then
    echo "Fetching jars into $ACS_JARS." >&2
    rm -rf "$ACS_JARS"
    hadoop=$(basename "$ACS_VENV"/lib/*/site-packages/pyspark/jars/hadoop-client-api-*.jar .jar)
    mvn --quiet --batch-mode --file tests/integration/pom.xml --activate-profiles "$1" -Dhadoop="${hadoop##*-}" \
        dependency:copy-dependencies -DincludeScope=runtime -DoutputDirectory="$ACS_JARS"
    cp tests/integration/pom.xml "$ACS_JARS"
fi
exec python -m pytest -p no:cacheprovider "tests/integration/test_$1.py" "${@:2}"
