# shellcheck shell=bash
# What the tests under QEMU share. Source this after dependencies.sh.

target=$(readlink -m "${CARGO_TARGET_DIR:-target}")
kernel=$target/qemu-kernel

# Sets `binary` to the one that was named, or else builds one.
find_binary() {
    binary=$1
    if [[ -z $binary ]]; then
        install_build_tools
        cargo build --locked
        binary=$target/debug/xsgate
    fi
}

# Sets `release` to the version of Debian's kernel, which is unpacked rather than installed.
unpack_kernel() {
    if [[ ! -d $kernel ]]; then
        local package
        as_root apt-get update --quiet >&2
        package=$(apt-cache depends linux-image-amd64 | awk '$1 == "Depends:" { print $2; exit }')
        rm -rf "$kernel.part"
        mkdir -p "$kernel.part"
        (cd "$kernel.part" && apt-get download --quiet "$package" && dpkg-deb --extract ./*.deb . && rm ./*.deb)
        depmod --basedir "$kernel.part" "${package#linux-image-}"
        mv "$kernel.part" "$kernel"
    fi
    release=$(basename "$kernel"/lib/modules/*)
}

# Makes the folder $1 a root with BusyBox, checks.sh, and the kernel modules that are named after it. /modules/order lists them.
make_small_root() {
    local root=$1 module
    shift
    mkdir -p "$root"/{bin,dev,proc,sys,modules,var/run,tmp}
    cp /bin/busybox "$root/bin/"
    cp scripts/guest/checks.sh "$root/"
    modprobe --dirname "$kernel" --set-version "$release" --show-depends --all "$@" |
        awk '$1 == "insmod" && !seen[$2]++ { print $2 }' | while read -r module; do
        cp "$module" "$root/modules/"
        basename "$module" >>"$root/modules/order"
    done
}

# Adds the binary and jq to the root $1, with DPDK's buses and the drivers that are named after it.
add_gateway() {
    local root=$1 libraries plugins name drivers=()
    shift
    install --strip "$binary" "$root/bin/xsgate"
    cp /usr/bin/jq "$root/bin/"
    libraries=$(pkg-config --variable libdir libdpdk)
    plugins=$(dirname "$(find "$libraries/dpdk" -name 'librte_net_pcap.so' -print -quit)")
    for name in bus_pci bus_vdev mempool_ring "$@"; do
        drivers+=("$plugins/$(objdump -p "$libraries/librte_$name.so" | awk '$1 == "SONAME" { print $2 }')")
    done
    ldd "$binary" /usr/bin/jq "${drivers[@]}" | grep -o '/[^ :]* (' | cut -d' ' -f1 | sort -u |
        xargs cp --dereference --parents -t "$root"
    # A driver that another needs is there already. It is linked to, so that it is loaded once.
    mkdir -p "$root$plugins"
    for name in "${drivers[@]##*/}"; do
        cp --dereference "$plugins/$name" "$root/lib/x86_64-linux-gnu/"
        ln -s "/lib/x86_64-linux-gnu/$name" "$root$plugins/${name%.*}"
    done
}

# Packs the root $1 as the file $2.
pack_root() {
    (cd "$1" && find . | cpio --quiet --create --format newc) >"$2"
}

# Runs a guest, and prints its console. A line of it that starts with "monitor: " is a command to QEMU. Fails unless
# the guest says that it has passed. $1 is a folder for QEMU's files, $2 is added to the kernel's command line, and the
# rest are QEMU's arguments. `launcher`, if it is set, is the command that QEMU is started by.
run_guest() {
    local folder=$1 arguments=$2 line has_passed=
    shift 2
    rm -f "$folder"/monitor.{in,out}
    mkfifo "$folder/monitor.in"
    touch "$folder/monitor.out"
    while IFS= read -r line; do
        line=${line%$'\r'}
        echo "$line"
        case $line in
        "monitor: "*) echo "${line#monitor: }" >"$folder/monitor.in" ;;
        "The guest has passed.") has_passed=yes ;;
        esac
    done < <(timeout 1800 ${launcher:+"${launcher[@]}"} "${QEMU:-qemu-system-x86_64}" -nodefaults -display none \
        -no-reboot -accel tcg -M q35,kernel-irqchip=split -serial stdio -monitor "pipe:$folder/monitor" \
        -kernel "$kernel/boot/vmlinuz-$release" -append "console=ttyS0 quiet panic=-1 $arguments" "$@" </dev/null)
    [[ -n $has_passed ]] || fail "the guest did not pass"
}
