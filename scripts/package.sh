#!/usr/bin/env bash
# Builds what a cluster needs, in dist/ or the folder given:
#
#   acs_spark.zip        the package, for --py-files
#   acs_spark-*.whl      the package, for pip
#   environment.tar.gz   the package and its libraries, for --archives; leave it out with --zip-only
#
# ACS_EXTRAS=delta,iceberg adds those extras, which a driver in cluster mode gets only from there.
# Build on the executors' operating system, with a Python that they have at the same path.
set -euo pipefail
source "$(dirname "$0")/env.sh"

zip_only=false
if [ "${1:-}" = --zip-only ]; then zip_only=true && shift; fi
mkdir -p "${1:-$ACS_ROOT/dist}"
dist=$(cd "${1:-$ACS_ROOT/dist}" && pwd)
python=$(find_python) || exit
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Caches are never read: a running job may be renaming files in them.
"$python" -c '
import shutil, sys
shutil.copytree(*sys.argv[1:], ignore=shutil.ignore_patterns("__pycache__"))
' "$ACS_ROOT/acs_spark" "$scratch/acs_spark"
cp "$ACS_ROOT"/{pyproject.toml,setup.py,README.md} "$scratch"
(cd "$scratch" && "$python" -m zipfile -c "$dist/acs_spark.zip" acs_spark)

if ! $zip_only; then
    need venv
    "$python" -m venv "$scratch/env"
    pip=("$scratch/env/bin/python" -m pip --quiet --disable-pip-version-check)
    "${pip[@]}" wheel --no-deps --wheel-dir "$scratch/wheel" "$scratch"
    cp "$scratch"/wheel/*.whl "$dist"
    # The cluster supplies PySpark, in its own release.
    "${pip[@]}" install --no-deps "$scratch"/wheel/*.whl
    IFS=, read -ra extras <<<"${ACS_EXTRAS:-}"
    requirements_without_spark "$scratch/env/bin/python" ${extras[@]+"${extras[@]}"} >"$scratch/requirements.txt"
    "${pip[@]}" install --no-warn-conflicts --requirement "$scratch/requirements.txt" venv-pack "setuptools<81"
    # YARN unpacks the archive for each application, and sets the mode of each file. Most are never imported.
    site=$(echo "$scratch"/env/lib/*/site-packages)
    find "$site"/{pandas,scipy,numba,pyarrow,llvmlite} -type d \( -name tests -o -name include \) -prune -exec rm -rf {} +
    "${pip[@]}" uninstall --yes pip
    "$scratch/env/bin/venv-pack" --quiet --force --compress-level 1 --prefix "$scratch/env" --output "$dist/environment.tar.gz"
    chmod a+r "$dist/environment.tar.gz"  # venv-pack leaves it to its owner alone
fi
ls "$dist"
