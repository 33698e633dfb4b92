#!/bin/bash
# Boots Debian's kernels in QEMU, and serves curl from each over virtio-net in native mode.
# Usage, as root: deploy/vm/run.sh SHUNT KERNELS    (the binary, and fetch-kernels.sh's directory)
#
# The guest's only network is a tap in a namespace that ends with this script.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
[ -n "${SHUNT_VM_ISOLATED-}" ] || SHUNT_VM_ISOLATED=1 exec unshare --net "$0" "$@"

here=$(dirname "$0") shunt=$1 kernels=$2
guest=198.18.0.1
patience=180
work=$(mktemp -d)
qemu=
trap '[ -z "$qemu" ] || kill "$qemu"; rm -rf "$work"' EXIT

fail() {
    tail -n 60 "$work/console" >&2
    echo "error: $*" >&2
    exit 1
}

# Waits for a line on the guest's console.
await() {
    local deadline=$((SECONDS + patience))
    until grep -aqE "$1" "$work/console"; do
        if [ $SECONDS -ge $deadline ] || grep -aq '^guest: done' "$work/console"; then
            grep -aqE "$1" "$work/console" || fail "the guest never said: $1"
        fi
        sleep 0.1
    done
}

fetch() {
    curl --disable --silent --show-error --fail --noproxy '*' --max-time $patience "$@"
}

make_initramfs() {
    local root=$work/root
    rm -rf "$root"
    mkdir -p "$root"/{bin,dev,proc,sys,tmp}
    cp "$(command -v busybox)" "$root/bin/busybox"
    cp "$shunt" "$root/bin/shunt"
    cp "$here/init.sh" "$root/init"
    cp -r "$kernels/$1/modules" "$root/modules"
    ldd "$shunt" "$root/bin/busybox" 2>/dev/null | grep -oE '[[:space:]]/[^ ]+' |
        xargs cp --dereference --parents --target-directory "$root" || [ -d "$root/lib" ]
    (cd "$root" && find . | cpio --quiet -o -H newc) >"$work/initramfs"
}

# Kernel, queues, MTU, and flags for `shunt serve`. Each of the two CPUs is a NUMA node.
boot() {
    local kernel=$1 queues=$2 mtu=$3 flags=$4 multi_queue=
    [ "$queues" -eq 1 ] || multi_queue=multi_queue
    ip tuntap add tap0 mode tap $multi_queue
    ip address add 198.18.0.2/24 dev tap0
    ip link set tap0 mtu "$mtu" up
    : >"$work/console"
    # virtio-net takes no XDP program while the host may hand it merged or unfinished frames.
    local nic=virtio-net-pci,netdev=net,romfile=,mq=on,vectors=6,host_mtu=$mtu
    nic+=,guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off
    timeout $((3 * patience)) qemu-system-x86_64 -accel tcg -cpu max -smp 2,sockets=2 -m 512 \
        -object memory-backend-ram,id=m0,size=256M -numa node,cpus=0,memdev=m0 \
        -object memory-backend-ram,id=m1,size=256M -numa node,cpus=1,memdev=m1 \
        -nodefaults -display none -no-reboot -serial "file:$work/console" \
        -kernel "$kernels/$kernel/vmlinuz" -initrd "$work/initramfs" \
        -append "console=ttyS0 quiet panic=-1 -- $flags" \
        -netdev "tap,id=net,ifname=tap0,script=no,downscript=no,queues=$queues" -device "$nic" &
    qemu=$!
}

power_off() {
    await '^guest: done'
    wait "$qemu" || fail "QEMU failed"
    qemu=
    ip link delete tap0
}

serves() {
    local kernel=$1 queues=$2 mtu=$3 flags=${4-}
    boot "$kernel" "$queues" "$mtu" "$flags"
    await "^guest: Linux $kernel\."
    await '^ok +native-xdp'
    await "^ready: .*native XDP, copy mode, $queues worker"
    for _ in $(seq 32); do
        [ "$(fetch "http://$guest:8080/plaintext")" = "Hello, World!" ] || fail "a wrong greeting"
    done
    fetch --data-binary "@$work/body" "http://$guest:8080/echo" | cmp - "$work/body" ||
        fail "the echo differs"

    fetch "http://$guest:9464/metrics" >"$work/metrics"
    for ((worker = 0; worker < queues; worker++)); do
        grep -q "^shunt_ring_rx_frames_total{worker=\"$worker\"} [1-9]" "$work/metrics" ||
            fail "queue $worker received nothing"
    done

    # The guest stops the server when its own kernel gets a connection on this port.
    echo >"/dev/tcp/$guest/9"
    await '^guest: exit status 0'
    await '^http.requests +33 '
    for ((worker = 0; worker < queues; worker++)); do
        await "^guest: frames .*N$worker=[0-9]+ "
    done
    if grep -aE '^guest: frames .*N0=.*N1=' "$work/console"; then fail "frames on both nodes"; fi
    if [[ $flags == *--huge-pages* ]]; then await '^guest: frames .*kernelpagesize_kB=2048'; fi
    await '^guest: afterwards ok +xdp-program'
    power_off
    echo "ok: Linux $kernel, queues $queues, MTU $mtu $flags"
}

refuses_jumbo_frames() {
    boot "$1" 1 9001 ""
    await '^FAIL +mtu'
    await '^error: the MTU of 9001 .* Linux 6.6.*ip link set eth0 mtu 3000'
    await '^guest: exit status 1'
    power_off
    echo "ok: Linux $1 refuses MTU 9001 and says why"
}

head -c 4M /dev/urandom >"$work/body"

make_initramfs 6.1
serves 6.1 1 1500
serves 6.1 2 1500
refuses_jumbo_frames 6.1

make_initramfs 6.12
serves 6.12 1 1500
serves 6.12 2 1500
serves 6.12 2 9001 "--huge-pages --busy-poll"
