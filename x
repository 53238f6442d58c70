#!/usr/bin/env bash
# The one entry point for working on Musher.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

usage() {
    cat <<'END'
usage: ./x COMMAND
  dev [flags]     build, then run a rack on this machine (./x dev --help lists the flags)
  test [filter]   run every test, or those whose names contain the filter
  bench [--json] [--quick] [GROUP...]
                  run the benchmarks, or some of: cycles churn scale qemu import; or else zfs
  chaos [--seed N] [--minutes M]
                  run random operations under random faults; a random seed and 5 minutes by default
  package         build a Debian package, in target/package
  record-release  add this version's stored data to tests/releases
  lint            check formatting and run clippy, warnings denied
END
}

have() { command -v "$1" >/dev/null; }

install_packages() {
    if ! have apt-get; then
        echo "x: install your system's equivalent of these Debian packages: $*" >&2
        exit 1
    fi
    echo "x: installing $*" >&2
    local as_root=(env DEBIAN_FRONTEND=noninteractive)
    [ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" apt-get install -y -qq --no-install-recommends "$@"
}

# Installs the system packages that are missing. The arguments may ask for "zfs" and "qemu" too.
set_up() {
    local missing=()
    if [[ " $* " = *" qemu "* ]]; then
        have qemu-system-x86_64 || missing+=(qemu-system-x86)
        [ -e /usr/share/OVMF/OVMF_CODE_4M.fd ] || missing+=(ovmf)
    fi
    # zfs-fuse would displace a ZFS that the machine already has, and only root can run it.
    if [[ " $* " = *" zfs "* ]] && [ "$(id -u)" = 0 ] && [ -e /dev/fuse ] && have apt-get && ! have zfs; then
        missing+=(zfs-fuse)
    fi
    have cc || missing+=(build-essential)
    [ -s /etc/ssl/certs/ca-certificates.crt ] || ! have apt-get || missing+=(ca-certificates)
    have initdb || compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || missing+=(postgresql)
    [ ${#missing[@]} = 0 ] || install_packages "${missing[@]}"
    # Installing QEMU removes a backported qemu-utils, so this comes after.
    [[ " $* " != *" qemu "* ]] || have qemu-img || install_packages qemu-utils
    have cargo || PATH=$HOME/.cargo/bin:$PATH
    have cargo || { echo "x: install Rust 1.95 or later first: https://rustup.rs" >&2; exit 1; }
}

# Builds the guest that the QEMU tests boot. It is made of Debian's packages, for x86-64.
set_up_test_guest() {
    grep -qsx 'ID=debian' /etc/os-release && [ "$(uname -m)" = x86_64 ] || return 0
    set_up qemu
    export MUSHER_TEST_GUEST=$root/target/test-guest.img
    if [ ! -e "$MUSHER_TEST_GUEST" ] || [ -n "$(find "$root/tests/guest" -newer "$MUSHER_TEST_GUEST")" ]; then
        # As root this also brings the package lists up to date, which the download needs.
        if [ "$(id -u)" = 0 ] || ! have mformat; then install_packages mtools iproute2; fi
        echo "x: building the test guest" >&2
        "$root/tests/guest/build" "$MUSHER_TEST_GUEST"
    fi
}

# Installs the API fuzzer, in a Python environment of its own under target/.
set_up_schemathesis() {
    local version=4.32.5
    local home=$root/target/schemathesis-$version
    export MUSHER_TEST_SCHEMATHESIS=$home/bin/schemathesis
    [ ! -x "$MUSHER_TEST_SCHEMATHESIS" ] || return 0
    python3 -c 'import ensurepip' 2>/dev/null || install_packages python3-venv
    echo "x: installing schemathesis" >&2
    python3 -m venv --clear "$home"
    "$home/bin/pip" install --quiet "schemathesis==$version"
}

# Unpacks chrony for the tests. Installing it would remove the machine's own time service and set
# its clock, and an installed one that AppArmor confines cannot enter the tests' folders.
set_up_chrony() {
    local dir=$root/target/chrony
    if PATH=$PATH:/usr/sbin have chronyd && [ ! -e /etc/apparmor.d/usr.sbin.chronyd ]; then return 0; fi
    have apt-get || return 0
    if ! { "$dir/usr/sbin/chronyd" -v && "$dir/usr/bin/chronyc" -v; } >/dev/null 2>&1; then
        local libraries library
        [ "$(id -u)" != 0 ] || apt-get update -qq
        libraries=$(apt-cache depends chrony | awk '$1 == "Depends:" && $2 ~ /^lib/ { print $2 }')
        for library in $libraries; do
            dpkg-query -W -f '${Status}' "$library" 2>/dev/null | grep -q 'ok installed' ||
                install_packages "$library"
        done
        echo "x: unpacking chrony into target/chrony" >&2
        rm -rf "$dir"
        mkdir -p "$dir"
        (cd "$dir" && apt-get -qq -o APT::Sandbox::User="$(id -un)" download chrony && dpkg-deb -x chrony_*.deb .)
    fi
    export PATH=$dir/usr/sbin:$dir/usr/bin:$PATH
}

# Debian's Chromium; Ubuntu's is a snap, which cannot enter the tests' folders.
set_up_browser() {
    have chromedriver || ! grep -qsx 'ID=debian' /etc/os-release ||
        install_packages chromium chromium-driver fonts-dejavu-core
}

command=${1:-}
shift || true
case $command in
dev)
    if [[ " $* " =~ " --backend"[\ =]"qemu " ]]; then set_up qemu; else set_up; fi
    # No cd, so that a relative --dir means what its user meant.
    exec cargo run --manifest-path "$root/Cargo.toml" --locked --bin musher -- dev "$@"
    ;;
test)
    set_up zfs
    set_up_test_guest
    set_up_schemathesis
    set_up_chrony
    set_up_browser
    cd "$root"
    # The tests spend much of their time waiting.
    export RUST_TEST_THREADS=${RUST_TEST_THREADS:-$(($(nproc) + 1))}
    exec cargo test --locked --workspace --no-fail-fast -- "$@"
    ;;
bench)
    cd "$root"
    if [[ " $* " = *" zfs "* ]]; then
        set_up zfs
        exec cargo bench --locked --workspace --bench datasets -- "$@"
    fi
    set_up qemu
    # The library and its shell only: no service is installed or started.
    have virsh || install_packages libvirt-daemon-driver-qemu libvirt-clients
    cargo build --locked --release --workspace --bins --bench rack
    exec cargo bench --locked --workspace --bench rack -- "$@"
    ;;
chaos)
    export MUSHER_CHAOS_SEED=$RANDOM MUSHER_CHAOS_MINUTES=5
    while [ $# != 0 ]; do
        [[ $1 != *=* ]] || set -- "${1%%=*}" "${1#*=}" "${@:2}"
        if [[ $1 = --seed && ${2:-} =~ ^[0-9]+$ ]]; then
            MUSHER_CHAOS_SEED=$2
        elif [[ $1 = --minutes && ${2:-} =~ ^[0-9]*\.?[0-9]+$ ]]; then
            MUSHER_CHAOS_MINUTES=$2
        else
            usage >&2
            exit 2
        fi
        shift 2
    done
    set_up
    cd "$root"
    exec cargo test --locked --workspace --test integration --test usage -- --format terse chaos::random
    ;;
package)
    set_up
    have dpkg-shlibdeps || install_packages dpkg-dev
    cd "$root"
    cargo build --locked --release
    exec packaging/build-deb "${CARGO_TARGET_DIR:-target}/release/musher" target/package
    ;;
record-release)
    set_up qemu
    cd "$root"
    exec cargo test --locked --workspace --test integration --test usage -- --ignored releases::record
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
