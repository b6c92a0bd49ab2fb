# Sourced by the other tools: moves to the checkout, and installs what they name into ./.venv.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# python_packages [EXTRAS [PIP_OPTION...]]: sdrsic itself, editable. Does nothing when that is up to date.
python_packages() {
    local extras=${1:+[$1]} stamp=.venv/.installed-${1:-base} python
    if [ ! -x .venv/bin/pip ]; then
        for python in "${PYTHON:-python3}" python3.13 python3.12 python3.11 ""; do
            "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
        done
        [ -n "$python" ] || fail "Python 3.11 or later is needed; install it, or set PYTHON to it."
        "$python" -m venv .venv || fail "cannot make a venv; on Debian, install python3-venv."
    fi
    if ! cmp -s pyproject.toml "$stamp"; then
        echo "Installing sdrsic$extras into .venv" >&2
        .venv/bin/pip install --quiet "${@:2}" --editable ".$extras"
        cp pyproject.toml "$stamp"
    fi
    PATH=$PWD/.venv/bin:$PATH
}

# oldest_packages: a second venv, in .venv/oldest, with the oldest release series that
# pyproject.toml allows of each dependency. It stands on the system's Python, to see GNU Radio.
oldest_packages() {
    local venv=.venv/oldest floors
    cmp -s pyproject.toml $venv/.installed && return
    floors=$(dependencies | sed -E 's/>=([0-9.]+).*/==\1.*/')
    echo "Installing the oldest dependencies into $venv" >&2
    /usr/bin/python3 -m venv --system-site-packages $venv
    $venv/bin/pip install --quiet --no-compile --constraint <(echo "$floors") \
        --editable . hypothesis pytest
    cp pyproject.toml $venv/.installed
}

# dependencies: what sdrsic needs to run, one on each line.
dependencies() {
    sed -nE '/^dependencies/,/^]/s/^ *"([^"]+)".*/\1/p' pyproject.toml
}

# system_packages NAME...: Debian's names. Without recommends, since SoapySDR's hardware modules
# would come too, and they scan the network.
system_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "No apt-get here; make sure that you have your system's: $*" >&2
        return
    fi
    local name missing=()
    for name; do
        dpkg-query -W -f '${Status}' "$name" 2>/dev/null | grep -q 'ok installed' || missing+=("$name")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    echo "Installing ${missing[*]}" >&2
    patient_apt update
    patient_apt install -y --no-install-recommends "${missing[@]}"
}

# patient_apt ARGUMENT...: apt-get, tried again for ten minutes while another holds its lock. Its
# own DPkg::Lock::Timeout does not cover the locks on the package lists and the downloads.
patient_apt() {
    local said attempt as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    for attempt in $(seq 120); do
        said=$("${as_root[@]}" env LC_ALL=C DEBIAN_FRONTEND=noninteractive apt-get -qq "$@" 2>&1) &&
            return
        [[ $said == *"Could not get lock"* ]] || break
        [ "$attempt" != 1 ] || echo "Another program is using apt; waiting for it" >&2
        sleep 5
    done
    fail "apt-get $1 failed: $said"
}

fail() {
    echo "error: $1" >&2
    exit 1
}
