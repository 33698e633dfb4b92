#!/bin/bash
# Unpacks Debian's 6.1 and 6.12 cloud kernels into DIRECTORY. Nothing is installed.
# Usage: deploy/vm/fetch-kernels.sh DIRECTORY
set -euo pipefail

# In the order in which they need each other. A kernel may have some built in.
modules=(virtio_ring virtio virtio_pci_legacy_dev virtio_pci_modern_dev virtio_pci
    failover net_failover dimlib virtio_net)

fetch() {
    local series=$1 package number=10 module file
    package=$(apt-cache search --names-only "^linux-image-${series/./\\.}\.[0-9].*-cloud-amd64\$" |
        cut -d' ' -f1 | sort -V | tail -n 1)
    if [ -z "$package" ]; then
        echo "error: apt offers no Linux $series cloud kernel: use Debian 12 on x86-64," \
            "with its security updates, and run apt-get update" >&2
        exit 1
    fi
    rm -rf partial
    mkdir -p partial/unpacked partial/kernel/modules
    (cd partial && apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$package")
    dpkg-deb --extract partial/*.deb partial/unpacked
    cp partial/unpacked/boot/vmlinuz-* partial/kernel/vmlinuz
    for module in "${modules[@]}"; do
        file=$(find partial/unpacked -name "$module.ko*")
        number=$((number + 1))
        [ -z "$file" ] || xz -dfc "$file" >"partial/kernel/modules/$number-$module.ko"
    done
    mv partial/kernel "$series"
    rm -rf partial
}

mkdir -p "$1"
cd "$1"
for series in 6.1 6.12; do
    [ -d $series ] || fetch $series
done
