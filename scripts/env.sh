# Sourced by the other scripts: makes the Python environment, finds Java, and puts both on PATH.
#
#   ACS_VENV     where the environment lives (default: .venv in the checkout)
#   ACS_EXTRAS   extras to install, such as test
#   ACS_PYSPARK  a PySpark release to pin, such as 3.5
#   ACS_NUMPY    a NumPy 1 release to pin, such as 1.26

ACS_ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
ACS_VENV=${ACS_VENV:-$ACS_ROOT/.venv${ACS_PYSPARK:+-spark$ACS_PYSPARK}${ACS_NUMPY:+-numpy$ACS_NUMPY}}

fail() {
    echo "Error: $*" >&2
    exit 2
}

# Installs with the system's package manager if that needs no password, and prints the command otherwise.
# Arguments: what it is, then its package for apt, dnf and Homebrew.
install_system_package() {
    local command sudo=""
    [ "$(id -u)" = 0 ] || sudo="sudo "
    if command -v apt-get >/dev/null; then
        command="${sudo}apt-get update -qq && ${sudo}apt-get install -y -qq $2"
    elif command -v dnf >/dev/null; then
        command="${sudo}dnf install -y $3"
    elif command -v brew >/dev/null; then
        command="brew install $4" sudo=""
    else
        fail "$1 is needed. Install it with your system's package manager, then run this again."
    fi
    if [ -z "$sudo" ] || sudo -n true 2>/dev/null; then
        echo "Installing $1..." >&2
        DEBIAN_FRONTEND=noninteractive bash -c "$command" >&2 && return
    fi
    fail "$1 is needed. Install it with: $command"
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

need_java() {
    find_java && return
    local apt=default-jre-headless
    ! apt-cache show openjdk-17-jre-headless >/dev/null 2>&1 || apt=openjdk-17-jre-headless
    install_system_package "Java 17 or later" "$apt" java-21-openjdk-headless openjdk@21
    find_java || fail "Java 17 or later was not found. Install it, and set JAVA_HOME."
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

need_environment() {
    local python stamp="$ACS_VENV/.installed-${ACS_EXTRAS:-base}"
    # The stamp is written last, so an interrupted install is done again.
    if ! cmp -s "$ACS_ROOT/pyproject.toml" "$stamp"; then
        echo "Setting up $ACS_VENV. The first time takes a few minutes." >&2
        if [ ! -x "$ACS_VENV/bin/pip" ]; then
            python=$(find_python) || exit
            "$python" -c 'import ensurepip' 2>/dev/null || install_system_package "Python's venv module" python3-venv python3 python
            "$python" -m venv "$ACS_VENV" >&2
        fi
        "$ACS_VENV/bin/python" -m pip install --quiet --disable-pip-version-check \
            --editable "$ACS_ROOT${ACS_EXTRAS:+[$ACS_EXTRAS]}" ${ACS_PYSPARK:+"pyspark==$ACS_PYSPARK.*"} \
            ${ACS_NUMPY:+"numpy==$ACS_NUMPY.*" "pyarrow<22"} >&2  # later pyarrow releases drop NumPy 1
        cp "$ACS_ROOT/pyproject.toml" "$stamp"
    fi
    # Another Spark on this machine would not match the environment's PySpark.
    unset SPARK_HOME
    export PATH="$ACS_VENV/bin:$PATH" PYSPARK_PYTHON="$ACS_VENV/bin/python"
}
