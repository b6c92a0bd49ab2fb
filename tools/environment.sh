# Sourced by the other tools: moves to the checkout, and installs what they name into ./.venv.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# python_packages [EXTRAS]: sdrsic itself, editable. Does nothing when that is up to date.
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
        .venv/bin/pip install --quiet --editable ".$extras"
        cp pyproject.toml "$stamp"
    fi
    PATH=$PWD/.venv/bin:$PATH
}

# system_packages NAME...: Debian's names. Without recommends, since SoapySDR's hardware modules
# would come too, and they scan the network.
system_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "No apt-get here; make sure that you have your system's: $*" >&2
        return
    fi
    local name missing=() as_root=()
    for name; do
        dpkg-query -W -f '${Status}' "$name" 2>/dev/null | grep -q 'ok installed' || missing+=("$name")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    echo "Installing ${missing[*]}" >&2
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

fail() {
    echo "error: $1" >&2
    exit 1
}
