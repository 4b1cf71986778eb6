# shellcheck shell=bash
# Sourced by the other scripts: makes the Python environment, finds Java, and puts both on PATH.
#
#   ACS_VENV     where the environment lives (default: .venv in the checkout)
#   ACS_EXTRAS   extras to install, such as test
#   ACS_PYSPARK  a PySpark release to pin, such as 3.5
#   ACS_NUMPY    a NumPy 1 release to pin, such as 1.26
#   ACS_LOWEST   if set, each dependency is pinned to its lower bound in pyproject.toml

ACS_ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
ACS_VENV=${ACS_VENV:-$ACS_ROOT/.venv${ACS_PYSPARK:+-spark$ACS_PYSPARK}${ACS_NUMPY:+-numpy$ACS_NUMPY}${ACS_LOWEST:+-lowest}}

fail() {
    echo "Error: $*" >&2
    exit 2
}

has() {
    case $1 in
        java) find_java ;;
        venv) "$(find_python)" -c 'import ensurepip' 2>/dev/null ;;
        *) command -v "$1" >/dev/null ;;
    esac
}

# What a package manager calls something that `has` looks for.
package_of() {
    case $1:$2 in
        apt-get:java) echo default-jre-headless ;;
        dnf:java) echo java-21-openjdk-headless ;;
        brew:java) echo openjdk@21 ;;
        apt-get:venv) echo python3-venv ;;
        *:venv) echo python3 ;;
        dnf:ps) echo procps-ng ;;
        *:ps) echo procps ;;
        *:mvn) echo maven ;;
        *) echo "$2" ;;
    esac
}

may_install() {
    [ "$(id -u)" = 0 ] || command -v brew >/dev/null || sudo -n true 2>/dev/null
}

# Installs those of java, venv, ps, ... that are absent, if that needs no password. If not, it prints the command.
need() {
    local what manager command sudo="" absent=() packages=()
    find_python >/dev/null
    for what in "$@"; do has "$what" || absent+=("$what"); done
    [ ${#absent[@]} -gt 0 ] || return 0
    for manager in apt-get dnf brew ""; do command -v "$manager" >/dev/null && break; done
    [ -n "$manager" ] || fail "This machine lacks: ${absent[*]}. Install that with its package manager, and run this again."
    for what in "${absent[@]}"; do packages+=("$(package_of "$manager" "$what")"); done
    [ "$(id -u)" = 0 ] || sudo="sudo "
    case $manager in
        apt-get) command="${sudo}apt-get update && ${sudo}apt-get install -y --no-install-recommends ${packages[*]}" ;;
        dnf) command="${sudo}dnf install -y ${packages[*]}" ;;
        brew) command="brew install ${packages[*]}" ;;
    esac
    may_install || fail "This machine lacks ${packages[*]}. Have an administrator run this, and then try again:
    $command"
    echo "Installing ${packages[*]}..." >&2
    DEBIAN_FRONTEND=noninteractive bash -c "$command" >/dev/null || fail "This failed: $command"
    for what in "${absent[@]}"; do
        has "$what" || fail "$what is still absent after: $command. Spark needs Java 17 or later, which JAVA_HOME may name."
    done
}

java_major() {
    "$1" -version 2>&1 | sed -n 's/.* version "\([0-9]*\).*/\1/p'
}

# Prefers Java 17 or 21, starting with the one in use; a later release is the last resort.
find_java() {
    local java major newer=""
    for java in "${JAVA_HOME:-/nowhere}/bin/java" "$(command -v java)" /usr/lib/jvm/*/bin/java \
        /opt/homebrew/opt/openjdk*/bin/java /usr/local/opt/openjdk*/bin/java; do
        [ -x "$java" ] || continue
        major=$(java_major "$java" || true)
        case $major in
            17 | 21) use_java "$java" && return ;;
            2[2-9] | [3-9][0-9]) newer=${newer:-$java} ;;
        esac
    done
    [ -n "$newer" ] && use_java "$newer"
}

use_java() {
    JAVA_HOME=$("$1" -XshowSettings:properties -version 2>&1 | sed -n 's/^ *java.home = //p')
    export JAVA_HOME
}

find_python() {
    local python
    for python in "${PYTHON:-python3}" python3.13 python3.12 python3.11 python3.10; do
        if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    fail "Python 3.10 or later is needed. Install it, or set PYTHON to its path."
}

# Shows a line for each package, in place of pip's many.
pip_install() {
    PYTHONUNBUFFERED=1 "$ACS_VENV/bin/python" -m pip install --disable-pip-version-check --progress-bar off "$@" |
        while read -r verb name _; do
            case $verb:$name in
                Collecting:*) echo "  fetching ${name%%[<>=!~[]*}" ;;
                Installing:collected) echo "  unpacking" ;;
            esac
        done >&2
}

# The requirements of the package that this Python has installed, less PySpark. Arguments: the Python, then extras.
requirements_without_spark() {
    "$1" -I -c '
import sys
from importlib.metadata import requires
for line in requires("acs-spark"):
    name, _, extra = line.partition("; extra == ")
    if not name.startswith("pyspark") and (not extra or extra.strip("\"") in sys.argv[1:]):
        print(name)
' "${@:2}"
}

# The stamp is written last, so an interrupted install is done again.
is_installed() {
    cmp -s "$ACS_ROOT/pyproject.toml" "$ACS_VENV/.installed-$1"
}

use_venv() {
    if [ ! -x "$ACS_VENV/bin/pip" ]; then
        need venv
        "$(find_python)" -m venv "$ACS_VENV" >&2
    fi
    # Another Spark on this machine would not match the environment's PySpark.
    unset SPARK_HOME
    export PATH="$ACS_VENV/bin:$PATH" PYSPARK_PYTHON="$ACS_VENV/bin/python"
}

# All that the local engine needs. PySpark is most of the download.
need_environment_without_spark() {
    use_venv
    is_installed local || is_installed base || is_installed test || {
        echo "Installing the libraries into $ACS_VENV." >&2
        pip_install --no-deps --editable "$ACS_ROOT"
        requirements_without_spark python >"$ACS_VENV/requirements.txt"
        pip_install --no-compile --no-warn-conflicts --requirement "$ACS_VENV/requirements.txt"
        cp "$ACS_ROOT/pyproject.toml" "$ACS_VENV/.installed-local"
    }
}

# A pin for each dependency of the package, and of its delta and iceberg extras, at its lower bound.
lower_bounds() {
    sed -n '/^dependencies = /,/^]/p; /^delta = /p; /^iceberg = /p' "$ACS_ROOT/pyproject.toml" |
        grep -o '"[a-z0-9-]*>=[0-9.]*' | sed 's/"//; s/>=/==/'
}

need_environment() {
    local pins=()
    [ -z "${ACS_LOWEST:-}" ] || read -r -d '' -a pins < <(lower_bounds) || true
    use_venv
    is_installed "${ACS_EXTRAS:-base}" || {
        echo "Installing PySpark and the libraries into $ACS_VENV. That takes a minute or two." >&2
        # Later pyarrow releases drop NumPy 1.
        pip_install --no-compile --editable "$ACS_ROOT${ACS_EXTRAS:+[$ACS_EXTRAS]}" \
            ${ACS_PYSPARK:+"pyspark==$ACS_PYSPARK.*"} ${ACS_NUMPY:+"numpy==$ACS_NUMPY.*" "pyarrow<22"} \
            ${pins[@]+"${pins[@]}"}
        cp "$ACS_ROOT/pyproject.toml" "$ACS_VENV/.installed-${ACS_EXTRAS:-base}"
    }
}
