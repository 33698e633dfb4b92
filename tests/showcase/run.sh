#!/bin/sh
# Runs what prepare.sh built, between two network namespaces that have no route out. Needs root.
# Usage: tests/showcase/run.sh FOLDER
set -eu
if [ $$ -ne 1 ]; then
    # Every namespace and process ends with this one.
    exec timeout --signal KILL 600 unshare --net --pid --fork --kill-child --mount-proc "$0" "$@"
fi
built=$(cd "$1" && pwd)/target/debug
tests=$(cat "$1/tests.txt")
server=198.18.0.1
client=198.18.0.2

fail() {
    echo "error: $*" >&2
    exit 1
}

on() {
    ip netns exec "$@"
}

# That user may be unable to enter the build folder, so it gets a copy of the program.
as_nobody() {
    host=$1
    install -m 755 "$2" /run/program
    shift 2
    on "$host" setpriv --reuid 65534 --regid 65534 --clear-groups /run/program "$@"
}

# Runs a command until it succeeds.
await() {
    for _ in $(seq 300); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.1
    done
    fail "this never succeeded: $*"
}

# The TCP segments that a host's kernel has taken in.
kernel_segments() {
    on "$1" awk '/^Tcp: [0-9]/ { print $11 }' /proc/net/snmp
}

mount -t tmpfs tmpfs /run
for host in server client; do
    ip netns add $host
    on $host ip link set lo up
done
ip link add server0 netns server numtxqueues 2 numrxqueues 2 type veth \
    peer name client0 netns client numtxqueues 2 numrxqueues 2
on server ip address add $server/24 dev server0
on client ip address add $client/24 dev client0
on server ip link set server0 up
on client ip link set client0 up

echo "== mini-redis's own tests, as nobody"
for test in $tests; do
    # That one fails on tokio's own sockets too: today's paused clock leaps while a task waits for I/O.
    as_nobody client "$test" --skip key_value_timeout
done

echo "== mini-redis on Shunt, over two queues"
IFACE=server0 ip netns exec server "$built/mini-redis-server" &
redis=$!
await on client redis-cli -e -h $server set ready yes
before=$(kernel_segments server)
for key in $(seq 100); do
    on client redis-cli -e -h $server set "key$key" "value$key" >/dev/null
    read_back=$(on client redis-cli -e -h $server get "key$key")
    [ "$read_back" = "value$key" ] || fail "key$key reads back as '$read_back'"
done
echo "redis-cli: 100 of 100 reads are right, each on a new connection"
on client redis-benchmark -h $server -t set,get -n 20000 -c 50 -r 100 -d 3000 -q --csv
[ "$(on client redis-cli -e -h $server get key:000000000007 | wc -c)" -eq 3001 ] ||
    fail "a value that redis-benchmark wrote reads back wrong"
[ "$(kernel_segments server)" -eq "$before" ] || fail "the server's kernel took part"
[ "$(on server redis-cli -e -h localhost get key1)" = value1 ] || fail "its own host cannot read key1"
echo "redis-cli on the server's own host reads the same store"
kill -INT $redis
wait $redis

echo "== mini-redis's client in a bb8 pool, on Shunt and then with no stack"
ip netns exec client "$built/mini-redis-server" &
await on client redis-cli -e set ready yes
before=$(kernel_segments server)
IFACE=server0 ip netns exec server "$built/pool" $client:6379
[ "$(kernel_segments server)" -eq "$before" ] || fail "the pool's kernel took part"
as_nobody server "$built/pool" $client:6379

echo "== tonic's server and client, each on Shunt"
IFACE=server0 ip netns exec server "$built/grpc" serve 0.0.0.0:50051 >/run/grpc.log &
await grep ready /run/grpc.log
before=$(kernel_segments server)/$(kernel_segments client)
IFACE=client0 ip netns exec client "$built/grpc" check "http://$server:50051"
[ "$(kernel_segments server)/$(kernel_segments client)" = "$before" ] || fail "a kernel took part"
grep -m 1 "call from $client:" /run/grpc.log || fail "the server did not learn the client's address"
echo "All passed."
