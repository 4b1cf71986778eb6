#!/usr/bin/env bash
# Follows the README, the Dockerfile and the Compose file in a minimal Debian root, on the last commit. Run it as root.
#
#   check-bare-machine.sh FOLDER [user] [root] [image]      all three by default; about half an hour
#
#   user    with no sudo and no Java: both commands stop at once, and the demo runs after the line that they print
#   root    the demo and the tests; ACS_TEST_ARGUMENTS go to pytest
#   image   the Dockerfile's steps, then the Compose file's services and the commands of docs/cluster.md
set -euo pipefail
source "$(dirname "$0")/env.sh"
[ $# -gt 0 ] && [ "$(id -u)" = 0 ] || fail "Usage, as root: $0 FOLDER [user] [root] [image]"
need debootstrap
mkdir -p "$1"
folder=$(cd "$1" && pwd)
shift
[ $# -gt 0 ] || set -- user root image

# Its mounts, host name and processes end with the command. Arguments: the user, then a line for bash.
inside() {
    unshare --mount --uts --pid --fork --kill-child bash -ec '
        mount -t proc proc "$0/proc" && mount --rbind /dev "$0/dev" && hostname bare
        exec chroot "$0" setpriv --reuid "$1" --regid "$1" --init-groups \
            env -i PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin HOME="$2" bash -ec "$3"
    ' "$root" "$1" "$([ "$1" = root ] && echo /root || echo "/home/$1")" "$2"
}

if [ ! -e "$folder/base.done" ]; then
    root=$folder/base
    debootstrap --variant=minbase --include=python3,git,ca-certificates bookworm "$root" >"$folder/debootstrap.log"
    # This machine may reach the registries only through a proxy with a certificate of its own.
    cp -r /usr/local/share/ca-certificates "$root/usr/local/share/"
    printf '[global]\ncert = /etc/ssl/certs/ca-certificates.crt\n' >"$root/etc/pip.conf"
    printf '127.0.0.1 localhost bare\n127.0.0.2 master\n127.0.0.3 worker-1\n127.0.0.4 worker-2\n' >"$root/etc/hosts"
    inside root "update-ca-certificates >/dev/null"
    git clone --quiet --bare "$ACS_ROOT" "$root/srv/acs-spark.git"
    touch "$folder/base.done"
fi

for check in "$@"; do
    echo "== $check" >&2
    root=$folder/$check
    rm -rf --one-file-system "$root"
    cp -a "$folder/base" "$root"
    git -C "$root/srv/acs-spark.git" fetch --quiet --force "$ACS_ROOT" HEAD:refs/heads/checked
    inside root "git config --system safe.directory '*'"
    clone="cd && git clone --quiet --branch checked /srv/acs-spark.git && cd acs-spark"
    case $check in
        user)
            inside root "useradd --create-home user"
            inside user "$clone"
            for command in test.sh run.sh; do
                if inside user "cd ~/acs-spark && timeout 10 scripts/$command" 2>"$folder/refusal"; then fail "$command ran with no Java."; fi
                cat "$folder/refusal" >&2
                grep -q "apt-get install .*python3-venv default-jre-headless procps" "$folder/refusal"
            done
            inside root "($(tail -1 "$folder/refusal" | sed 's/sudo //g')) >/dev/null 2>&1"
            inside user "cd ~/acs-spark && time scripts/run.sh && test -s out/demo-joint/report.html"
            ;;
        root)
            inside root "$clone && time scripts/run.sh && test -s out/demo-joint/report.html"
            inside root "cd ~/acs-spark && time scripts/test.sh ${ACS_TEST_ARGUMENTS:-}"
            ;;
        image)
            # What the official Python image adds to Debian: a pip that may install.
            inside root "apt-get install -y -qq python3-venv python3-yaml >/dev/null 2>&1 && python3 -m venv /usr/local"
            inside root "$clone && /usr/bin/python3 tests/programs/compose_without_docker.py"
            ;;
        *) fail "Unknown check: $check" ;;
    esac
done
echo "Passed: $*" >&2
