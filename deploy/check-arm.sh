#!/bin/sh
# Cross-builds the workspace for aarch64, and runs the tests of `wire` and `tcp` under qemu-user.
# The tools live in a Debian 13 root of their own, so nothing is installed on this machine.
# Usage, as root: deploy/check-arm.sh WORK [ARGUMENTS FOR `cargo test`]
#                 WORK is a directory for the build, in which `cargo vendor` has made crates/.
set -eu
checkout=$(realpath "$(dirname "$0")/..")
work=$(realpath "$1")
shift

packages='build-essential clang libbpf-dev crossbuild-essential-arm64 qemu-user
    m4 pkg-config libelf-dev:arm64 zlib1g-dev:arm64
    rustc/trixie-backports cargo/trixie-backports libstd-rust-dev:arm64/trixie-backports'
root=${SHUNT_LAB_CACHE:-/var/cache/shunt-lab}/arm-$(echo "$packages" | cksum | cut -d' ' -f1)

mkdir -p "$(dirname "$root")"
exec 9>"$root.lock"
flock 9
if [ ! -d "$root" ]; then
    echo "Making $root"
    rm -rf --one-file-system "$root.partial"
    "$checkout/deploy/debian.sh" sources trixie trixie-backports |
        mmdebstrap --quiet --variant=apt --architectures=amd64,arm64 \
            --dpkgopt=force-unsafe-io --include="$packages" trixie "$root.partial" -
    mkdir "$root.partial/checkout" "$root.partial/work"
    mv "$root.partial" "$root"
fi

# The mounts end with this namespace. Cargo runs as the owner of its directory.
# shellcheck disable=SC2016
exec unshare --mount --net sh -ec '
    root=$0 checkout=$1 work=$2
    shift 2
    mount --bind -o ro "$checkout" "$root/checkout"
    mount --bind "$work" "$root/work"
    mount -t proc proc "$root/proc"
    cross=aarch64-linux-gnu
    cargo() {
        chroot --userspec="$(stat -c %u:%g "$work")" "$root" \
            env -i -C /checkout PATH=/usr/bin CARGO_HOME=/work/home CARGO_TARGET_DIR=/work \
            CARGO_BUILD_TARGET=aarch64-unknown-linux-gnu \
            CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=$cross-gcc \
            LD=$cross-ld OBJCOPY=$cross-objcopy AR=$cross-ar \
            CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=qemu-aarch64 \
            cargo --frozen --config "source.crates-io.replace-with=\"vendored\"" \
            --config "source.vendored.directory=\"/work/crates\"" "$@"
    }
    cargo test -p shunt-wire -p shunt-tcp --lib --tests "$@"
    cargo --config profile.dev.opt-level=0 build --workspace --all-features
' "$root" "$checkout" "$work" "$@"
