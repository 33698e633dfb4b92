#!/bin/busybox sh
# shellcheck shell=dash
# A guest's first process. With a disk, the system on that takes over and starts the agent.
export PATH=/usr/bin:/bin
/bin/busybox mkdir -p /dev /proc /sys /tmp /run /sbin /disk
/bin/busybox --install -s /bin
ln -s /bin/busybox /sbin/modprobe
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
modprobe -qa virtio_pci virtio_console
[ -n "${disk-}" ] || exec shunt-guest-agent

set -e
modprobe -qa virtio_blk crc32c_generic ext4 || true
until [ -b "$disk" ]; do sleep 0.1; done
mount -t ext4 "$disk" /disk
cp -r /lib/modules /disk/usr/lib/
cp /usr/bin/shunt-guest-agent /disk/usr/local/bin/
cat >/disk/etc/systemd/system/shunt-guest-agent.service <<END
[Service]
ExecStart=/usr/local/bin/shunt-guest-agent
END
ln -s ../shunt-guest-agent.service /disk/etc/systemd/system/multi-user.target.wants/
# Spares the first boot its updates of what the image already has.
touch /disk/etc/.updated /disk/var/.updated
exec switch_root /disk /sbin/init
