#!/bin/sh
# Makes `disk`: Debian 13 with systemd and podman. Its image localhost/base stands for the Containerfile's
# base, and is of this machine's release, so that programs built here run in it.
# Usage, in an empty directory: system.sh DEBIAN_SCRIPT
set -eu
debian=$1
release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)

bootstrap() {
    suite=$1 target=$2
    shift 2
    "$debian" sources "$suite" | mmdebstrap --quiet --variant=apt --dpkgopt=force-unsafe-io \
        --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
        "$@" "$suite" "$target" -
}

bootstrap trixie root \
    --include=systemd-sysv,dbus,kmod,iproute2,ethtool,procps,curl,podman,crun,catatonit
# There is no udev, for whose word systemd would wait.
ln -s /dev/null root/etc/systemd/system/serial-getty@.service

# The guest has no route out, so the base carries an archive of what the Containerfile asks for.
bootstrap "$release" base
mkdir base/srv/archive
"$debian" lists lists "$release"
wanted=$(sed -n 's/.*--no-install-recommends \(.*\) \\$/\1/p' "$(dirname "$debian")/Containerfile")
# shellcheck disable=SC2086
APT_CONFIG=$PWD/lists/apt.conf apt-get -qq -o Dir::State::Status="$PWD/base/var/lib/dpkg/status" \
    -o Dir::Cache::Archives="$PWD/base/srv/archive" install --download-only --no-install-recommends $wanted
(cd base/srv/archive && dpkg-scanpackages . >Packages)
echo 'deb [trusted=yes] file:/srv/archive ./' >base/etc/apt/sources.list
# An emulated CPU would take minutes over this.
tar -c -C base . | unshare --mount --net sh -ec '
    mount --rbind root root
    mount -t proc proc root/proc
    mount -t sysfs sysfs root/sys
    mount -t tmpfs run root/run
    mount -t tmpfs shm root/dev/shm
    chroot root podman --cgroup-manager=cgroupfs --events-backend=none import --quiet - localhost/base'
rm root/var/lib/containers/storage/db.sql

mke2fs -q -t ext4 -d root disk 3G
rm -rf --one-file-system root base lists
