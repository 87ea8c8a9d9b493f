# shellcheck shell=sh
# What the scripts that run inside a guest share. The guest is switched off when such a script ends.

trap 'sync; poweroff -f' EXIT
set -eu

fail() {
    cat /tmp/log /tmp/*.json 2>/dev/null || true
    echo "error: $*"
    exit 1
}

# Requires the jq filter $3 to be true of the file $2. $1 says what that shows.
require() {
    jq --exit-status "$3" "$2" >/dev/null || fail "this is not so: $1"
    echo "ok: $1"
}

# Waits until the jq filter $2 is true of the gateway's report, and leaves that in /tmp/status.json. $1 says what
# that shows. `gateway`, if it is set, is the process that must not end meanwhile.
await() {
    for _ in $(seq 300); do
        if busybox wget -q -O /tmp/status.json http://127.0.0.1:9134/api/v1/status 2>/dev/null &&
            jq --exit-status "$2" /tmp/status.json >/dev/null; then
            echo "ok: $1"
            return
        fi
        [ -z "${gateway:-}" ] || kill -0 "$gateway" || break
        sleep 0.3
    done
    fail "this did not come to be so: $1"
}

# For a guest without an init system.
mount_and_load_modules() {
    mount -t proc proc /proc
    mount -t sysfs sysfs /sys
    mount -t devtmpfs dev /dev
    while read -r module; do insmod "/modules/$module"; done </modules/order
}

# Prints a stream. The arguments are its name, its mode, its input, its outputs and further keys.
stream() {
    printf '[[stream]]\nname = "%s"\nmode = "%s"\ninput = [{ %s }]\noutput = [{ %s }]\n%s\n' "$@"
}

# Prints the tables before the streams. The arguments are the workers, the two NICs and the replay's arguments.
tables() {
    cat <<TABLES
dpdk = { hugepages = "require", workers = $1 }
control.listen = "127.0.0.1:9134"
port = [
  { name = "file", device = "net_pcap0,tx_pcap=/out.pcap,$4" },
  { name = "near", device = "$2", address = "192.0.2.1/24" },
  { name = "far", device = "$3", address = "192.0.2.2/24" },
]
TABLES
}

start() {
    rm -f /tmp/*.json
    xsgate run /gateway.toml --report /tmp/report.json >/dev/null 2>/tmp/log &
    gateway=$!
}

stop() {
    kill "$gateway"
    wait "$gateway" || fail "the gateway failed"
    require "no buffer is leaked" /tmp/report.json '.hugepages and .mbufs_leaked == 0'
}
