#!/bin/busybox sh
# shellcheck shell=dash
# The guest's only process tree. Its arguments are extra flags for `shunt serve`.
/bin/busybox --install -s /bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
for module in /modules/*.ko; do insmod "$module"; done
ip address add 198.18.0.1/24 dev eth0
ip link set eth0 up
echo 32 >/proc/sys/vm/nr_hugepages

echo
echo "guest: Linux $(uname -r)"
shunt doctor --iface eth0
shunt serve --iface eth0 --listen 8080 --attach-mode native --metrics 0.0.0.0:9464 "$@" &
server=$!
(
    nc -l -p 9 >/dev/null
    shunt stats --iface eth0
    # The frames are the only shared anonymous memory.
    grep -E 'dev/zero|anon_hugepage' /proc/$server/numa_maps | sed 's/^/guest: frames /'
    kill $server
) &
wait $server
echo "guest: exit status $?"
shunt doctor --iface eth0 2>&1 | sed 's/^/guest: afterwards /'
echo "guest: done"
poweroff -f
