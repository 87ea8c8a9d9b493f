# shellcheck shell=bash
# What the scripts need, and how they get it. Source this from the top of the checkout.

build_packages=(build-essential ca-certificates libclang-dev libdpdk-dev pkg-config)
test_packages=(
    chromium chromium-driver curl dpdk-dev git gstreamer1.0-plugins-good gstreamer1.0-tools gzip iproute2
    iputils-ping linuxptp nftables openssl python3 python3-venv rist-tools shellcheck systemd tcpdump tshark
)
python_packages=(mypy==1.18.2 openapi-spec-validator==0.7.2 pylibsrtp==1.0.0 ruff==0.14.0)
python_tools=$PWD/target/python-tools
cargo_deny_version=0.20.2

fail() {
    echo "error: $*" >&2
    exit 1
}

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        fail "there is no sudo here. Run this as root, then try again: $*"
    fi
}

# Installs those of the named Debian packages that are missing.
install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "warning: there is no apt here, so install the equivalents of these yourself: $*" >&2
        return
    fi
    local package missing=()
    for package in "$@"; do
        if [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null) != installed* ]]; then
            missing+=("$package")
        fi
    done
    ((${#missing[@]})) || return 0
    echo "Installing ${missing[*]}" >&2
    as_root apt-get update --quiet >&2
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install --quiet --yes --no-install-recommends \
        --option DPkg::Lock::Timeout=300 "${missing[@]}" >&2
}

require_rust() {
    # A shell opened before rustup was installed does not have it in its path.
    command -v cargo >/dev/null || PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
    command -v cargo >/dev/null || fail "Rust is not installed: get it from https://rustup.rs"
}

install_build_tools() {
    require_rust
    install_packages "${build_packages[@]}"
}

# Unpacked rather than installed, since its package would start a Prometheus server.
install_promtool() {
    local folder=$PWD/target/promtool
    PATH=$PATH:$folder/usr/bin
    command -v promtool >/dev/null && return
    command -v apt-get >/dev/null || fail "install promtool, which comes with Prometheus"
    mkdir -p "$folder"
    (cd "$folder" && apt-get download prometheus >&2 && dpkg-deb --extract prometheus_*.deb .)
}

# Built without optimisation, which is several times quicker to build and quick enough to run.
install_cargo_deny() {
    local folder=$PWD/target/cargo-deny
    PATH=$folder/bin:$PATH
    [[ $(cargo-deny --version 2>/dev/null) == "cargo-deny $cargo_deny_version" ]] && return
    CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --locked --debug --force --root "$folder" \
        --version "$cargo_deny_version" cargo-deny
}

install_test_tools() {
    require_rust
    install_packages "${build_packages[@]}" "${test_packages[@]}"
    install_promtool
    install_cargo_deny
    cargo fmt --version >/dev/null 2>&1 || rustup component add rustfmt
    cargo clippy --version >/dev/null 2>&1 || rustup component add clippy
}

install_python_tools() {
    # The path is part of the stamp because a virtual environment cannot be moved.
    local stamp=$python_tools/installed wanted="$python_tools ${python_packages[*]}"
    [[ -f $stamp && $(<"$stamp") == "$wanted" ]] && return
    python3 -m venv --clear "$python_tools"
    "$python_tools/bin/pip" install --quiet --disable-pip-version-check "${python_packages[@]}"
    echo "$wanted" >"$stamp"
}
