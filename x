#!/usr/bin/env bash
# The one entry point for working on Musher.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

usage() {
    cat <<'END'
usage: ./x COMMAND
  dev [flags]     build, then run a rack on this machine (./x dev --help lists the flags)
  test [filter]   run every test, or those whose names contain the filter
  bench [--json]  run the benchmarks
  lint            check formatting and run clippy, warnings denied
END
}

have() { command -v "$1" >/dev/null; }

# Installs the system packages that are missing. With "zfs", also what the ZFS tests need.
set_up() {
    local missing=()
    # zfs-fuse would displace a ZFS that the machine already has, and only root can run it.
    if [ "${1:-}" = zfs ] && [ "$(id -u)" = 0 ] && [ -e /dev/fuse ] && have apt-get && ! have zfs; then
        missing+=(zfs-fuse)
    fi
    have cc || missing+=(build-essential)
    [ -s /etc/ssl/certs/ca-certificates.crt ] || ! have apt-get || missing+=(ca-certificates)
    have initdb || compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || missing+=(postgresql)
    if [ ${#missing[@]} -gt 0 ]; then
        if ! have apt-get; then
            echo "x: install your system's equivalent of these Debian packages: ${missing[*]}" >&2
            exit 1
        fi
        echo "x: installing ${missing[*]}" >&2
        local as_root=(env DEBIAN_FRONTEND=noninteractive)
        [ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
        "${as_root[@]}" apt-get update -qq
        "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}"
    fi
    have cargo || PATH=$HOME/.cargo/bin:$PATH
    have cargo || { echo "x: install Rust 1.95 or later first: https://rustup.rs" >&2; exit 1; }
}

command=${1:-}
shift || true
case $command in
dev)
    set_up
    # No cd, so that a relative --dir means what its user meant.
    exec cargo run --manifest-path "$root/Cargo.toml" --locked --release --bin musher -- dev "$@"
    ;;
test)
    set_up zfs
    cd "$root"
    exec cargo test --locked --workspace --no-fail-fast -- "$@"
    ;;
bench)
    set_up zfs
    cd "$root"
    exec cargo bench --locked --workspace --bench datasets -- "$@"
    ;;
lint)
    set_up
    cd "$root"
    cargo fmt --version >/dev/null 2>&1 || rustup component add rustfmt
    cargo clippy --version >/dev/null 2>&1 || rustup component add clippy
    cargo fmt --all --check
    exec cargo clippy --locked --workspace --all-targets -- -D warnings
    ;;
help | -h | --help) usage ;;
*)
    usage >&2
    exit 2
    ;;
esac
