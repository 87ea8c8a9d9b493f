//! `doctor` on made-up hosts, and the package.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::common;
use crate::common::{Scratch, xsgate};
use crate::gateway;
use crate::gateway::port;

const NIC: &str = "sys/bus/pci/devices/0000:17:00.0";
const PAGES: &str = "sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages";

/// A host that is ready for an E810 on its second node. A text that starts with `->` makes a link, and `-` nothing.
fn host(changes: &[(&str, &str)]) -> Scratch {
    let files = [
        (PAGES, "1024"),
        ("sys/kernel/iommu_groups/7/devices/0000:17:00.0", ""),
        (&format!("{NIC}/vendor"), "0x8086"),
        (&format!("{NIC}/device"), "0x1592"),
        (&format!("{NIC}/class"), "0x020000"),
        (&format!("{NIC}/numa_node"), "1"),
        (&format!("{NIC}/driver"), "->drivers/vfio-pci"),
        (&format!("{NIC}/iommu_group"), "->groups/7"),
        ("dev/vfio/7", ""),
        ("sys/devices/system/cpu/online", "0-7"),
        ("sys/devices/system/cpu/isolated", "6-7"),
        ("sys/devices/system/cpu/nohz_full", "6,7"),
        ("sys/devices/system/node/online", "0-1"),
        ("sys/devices/system/node/node1/cpulist", "4-7"),
        ("proc/self/limits", "Max locked memory unlimited unlimited bytes"),
    ];
    let scratch = Scratch::new();
    let kept = files.iter().filter(|file| changes.iter().all(|change| change.0 != file.0));
    for (path, text) in kept.chain(changes).filter(|file| file.1 != "-") {
        let path = scratch.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        text.strip_prefix("->")
            .map_or_else(|| fs::write(&path, text), |target| std::os::unix::fs::symlink(target, &path))
            .unwrap();
    }
    scratch.write("a.toml", port("wan", "0000:17:00.0"));
    scratch
}

/// The findings that are not ok, but for the TAI offset, which is the real kernel's.
fn complaints(host: &Scratch, status: i32) -> String {
    let printed =
        xsgate(&[&"doctor", &host.path("a.toml"), &"--root", &host.folder(), &"--json"]).exits(status, "");
    let findings: Vec<Value> = serde_json::from_str(&printed.stdout).unwrap();
    assert!(findings.iter().any(|finding| finding["check"] == "TAI offset"));
    let faults =
        findings.iter().filter(|finding| finding["verdict"] != "ok" && finding["check"] != "TAI offset");
    faults
        .map(|finding| {
            format!("{} {} {}\n", finding["check"], finding["found"], finding["fix"].as_str().unwrap())
        })
        .collect()
}

#[test]
fn doctor_asks_for_no_iommu_where_no_port_needs_one() {
    let (vendor, driver) = (format!("{NIC}/vendor"), format!("{NIC}/driver"));
    let off = ("sys/kernel/iommu_groups/7/devices/0000:17:00.0", "-");
    assert_eq!(complaints(&host(&[off, (&vendor, "0x15b3"), (&driver, "->mlx5_core")]), 0), "");
    let with_virtual_device = host(&[off]);
    with_virtual_device.write("a.toml", port("wan", "net_null0"));
    assert_eq!(complaints(&with_virtual_device, 0), "");
}

#[test]
fn doctor_names_each_fault_and_its_fix() {
    assert_eq!(complaints(&host(&[]), 0), "");
    let (driver, vendor, device) =
        (format!("{NIC}/driver"), format!("{NIC}/vendor"), format!("{NIC}/device"));
    let sibling = [
        ("sys/kernel/iommu_groups/7/devices/0000:17:00.1", ""),
        ("sys/bus/pci/devices/0000:17:00.1/driver", "->ice"),
    ];
    let connectx = [(&*vendor, "0x15b3"), (&device, "0x101d"), (&driver, "->mlx5_core")];
    let cases: [(&[(&str, &str)], _, _); 11] = [
        (&[(PAGES, "0")], 1, "sudo sysctl vm.nr_hugepages=192"),
        (&[(PAGES, "64")], 0, "128 MB are free"),
        (&[("sys/kernel/iommu_groups/7/devices/0000:17:00.0", "-")], 1, "intel_iommu=on"),
        (&[(&driver, "->ice")], 1, "dpdk-devbind.py --bind=vfio-pci 0000:17:00.0"),
        (&sibling, 1, "--bind=vfio-pci 0000:17:00.1"),
        (&[(&vendor, "-")], 1, "lspci -D"),
        (&[("proc/self/limits", "Max locked memory 8388608 8388608 bytes")], 1, "--memlock=unlimited"),
        (&[("sys/devices/system/node/node1/cpulist", "0-3")], 0, "core 7 is not on a NIC's node"),
        (&[("sys/devices/system/cpu/isolated", "")], 0, "isolcpus=7 nohz_full=7"),
        (&connectx, 0, "0000:17:00.0,tx_pp=500"),
        (&[connectx[0], (&device, "0x1021"), (&format!("{NIC}/resource0"), "")], 1, "--bind=mlx5_core"),
    ];
    for (changes, status, words) in cases {
        let complaints = complaints(&host(changes), status);
        assert!(complaints.contains(words) && complaints.lines().count() == 1, "{changes:?}: {complaints}");
    }
}

#[test]
fn doctor_names_what_the_service_lacks_and_the_set_up_script_grants_it() {
    let file = |name| format!("{NIC}/{name}");
    let (vendor, device, driver, bar) = (file("vendor"), file("device"), file("driver"), file("resource0"));
    let (unit, root) =
        (("lib/systemd/system/xsgate.service", ""), ("proc/self/status", "CapEff: ffffffffff"));
    let connectx_7 = [(&*vendor, "0x15b3"), (&device, "0x1021"), (&driver, "->mlx5_core"), unit, (&bar, "")];
    let no_iommu = [
        ("sys/kernel/iommu_groups/7/devices/0000:17:00.0", "-"),
        ("sys/module/vfio/parameters/enable_unsafe_noiommu_mode", "Y"),
        unit,
        root,
    ];
    let uio = [no_iommu[0], (&driver, "->uio_pci_generic"), unit, root];
    // Each host's last file is what its user needs.
    for (files, flags, status) in
        [(&connectx_7[..], "", 0), (&no_iommu, "--no-iommu ", 1), (&uio, "--no-iommu ", 1)]
    {
        assert!(complaints(&host(&files[..files.len() - 1]), status).contains("this user"));
        let host = host(files);
        let found = complaints(&host, 0);
        assert!(
            found.contains("the service") && found.contains(&format!("set-up-host {flags}PAGES")),
            "{found}"
        );
        let mut script = Command::new(common::checkout().join("dpdk-config/set-up-host"));
        common::run(script.args(format!("{flags}512 0000:17:00.0").split(' ')).env("DESTDIR", host.folder()))
            .ok();
        assert_eq!(complaints(&host, 0), "");
        let drop_in = fs::read_to_string(host.path("etc/systemd/system/xsgate.service.d/nics.conf")).unwrap();
        assert_eq!(
            (drop_in.contains("--bind=vfio-pci"), drop_in.contains("uio")),
            (files == no_iommu, files == uio),
            "{drop_in}"
        );
    }
}

#[test]
fn doctor_does_not_offer_to_take_away_a_nic_in_use() {
    let host = host(&[(&format!("{NIC}/driver"), "->ice"), (&format!("{NIC}/net/eth0/operstate"), "up")]);
    let printed = xsgate(&[&"doctor", &"--root", &host.folder()]).ok().stdout;
    assert!(printed.contains("as eth0") && !printed.contains("--bind"), "{printed}");
    assert!(complaints(&host, 1).contains("as eth0"));
}

#[test]
fn doctor_sees_a_vfio_group_that_this_user_may_not_open() {
    use std::os::unix::{fs::PermissionsExt, process::CommandExt};
    let host = host(&[]);
    fs::set_permissions(host.folder(), fs::Permissions::from_mode(0o755)).unwrap();
    fs::set_permissions(host.path("dev/vfio/7"), fs::Permissions::from_mode(0o400)).unwrap();
    common::run(Command::new("cp").arg(common::BINARY).arg(host.folder())).ok();
    let mut doctor = Command::new(host.path("xsgate"));
    if common::is_root() {
        doctor.uid(65534);
    }
    let printed = common::run(doctor.args(["doctor", "a.toml", "--root", "."]).current_dir(host.folder()))
        .exits(1, "1 check");
    assert!(printed.stdout.contains("fix: sudo chown $USER /dev/vfio/7"));
}

#[test]
fn the_set_up_script_writes_what_lasts_over_a_reboot() {
    let scratch = Scratch::new();
    let set_up = |arguments: &[&str]| {
        let mut script = Command::new(common::checkout().join("dpdk-config/set-up-host"));
        common::run(script.args(arguments).env("DESTDIR", scratch.folder()))
    };
    set_up(&["512", "eth1"]).exits(2, "not a PCI address");
    set_up(&["512", "ffff:17:00.0", "ffff:17:00.1"]).ok();
    let read = |path: &str| fs::read_to_string(scratch.path(path)).unwrap();
    assert_eq!(read("etc/sysctl.d/80-xsgate.conf"), "vm.nr_hugepages = 512\n");
    assert!(
        read("etc/systemd/system/xsgate.service.d/nics.conf")
            .contains("--bind=vfio-pci ffff:17:00.0 ffff:17:00.1\n")
    );
}

#[test]
fn dpdk_s_failures_are_put_in_plain_words() {
    let scratch = Scratch::new();
    let config = scratch.write("a.toml", format!("{}{}", gateway::NO_HUGEPAGES, port("a", "net_null0")));
    xsgate(&[&"run", &config, &"--", &"--nonsense"]).exits(1, "does not understand an argument after `--`");
    let config = scratch.write("a.toml", port("a", "ffff:ff:1f.7"));
    xsgate(&[&"run", &config]).exits(1, "fix: lspci -D");
}

#[test]
fn the_package_holds_a_demo_that_runs_a_manual_completions_and_a_sound_unit() {
    let scratch = Scratch::new();
    let mut build = Command::new(common::checkout().join("scripts/build-deb"));
    let package = common::run(build.arg(scratch.folder()).env("XSGATE_BINARY", common::BINARY)).ok().stdout;
    let dpkg = |arguments: &[&str]| {
        common::run(Command::new("dpkg-deb").args(arguments).current_dir(scratch.folder())).ok().stdout
    };
    let depends = dpkg(&["--field", package.trim(), "Depends"]);
    assert!(
        ["librte-eal", "librte-net-ring", "librte-mempool-ring"].iter().all(|name| depends.contains(name)),
        "{depends}"
    );
    let recommends = dpkg(&["--field", package.trim(), "Recommends"]);
    assert!(["iavf", "igc", "ena"].iter().all(|name| recommends.contains(&format!("librte-net-{name}"))));
    dpkg(&["--extract", package.trim(), "root"]);
    let installed = |arguments: &[&str]| {
        common::run(Command::new(scratch.path("root/usr/bin/xsgate")).args(arguments)).ok().stdout
    };
    assert!(installed(&["demo", "--duration", "200ms"]).contains("pictures verified"));
    assert!(
        installed(&["check", scratch.path("root/etc/xsgate/xsgate.toml").to_str().unwrap()])
            .starts_with("ok")
    );
    let set_up = scratch.path("root/usr/share/doc/xsgate/dpdk-config/set-up-host");
    common::run(&mut Command::new(set_up)).exits(2, "usage");
    let manual = common::run(Command::new("zcat").arg(scratch.path("root/usr/share/man/man1/xsgate.1.gz")))
        .ok()
        .stdout;
    assert!(manual.contains("doctor"));
    for completions in [
        "bash-completion/completions/xsgate",
        "zsh/vendor-completions/_xsgate",
        "fish/vendor_completions.d/xsgate.fish",
    ] {
        assert!(
            fs::read_to_string(scratch.path("root/usr/share").join(completions)).unwrap().contains("reload")
        );
    }
    let unit = fs::read_to_string(scratch.path("root/lib/systemd/system/xsgate.service")).unwrap();
    let unit = scratch.write("xsgate.service", unit.replace("/usr/bin/xsgate", common::BINARY));
    assert_eq!(
        common::run(Command::new("systemd-analyze").args(["verify", "--man=no"]).arg(unit)).ok().stderr,
        ""
    );
}

#[test]
fn the_interfaces_of_a_copied_host_are_read_from_the_copy() {
    let host = host(&[
        ("sys/class/net/eth7/operstate", "up"),
        ("sys/class/net/eth8/operstate", "down"),
        ("proc/self/status", "CapEff: 2000"),
    ]);
    host.write("a.toml", ["eth7", "eth8", "lo"].map(|name| port(name, name)).concat());
    let found = complaints(&host, 1);
    assert!(!found.contains("eth7") && found.contains("ip link set eth8 up"), "{found}");
    assert!(found.contains(r#""interface lo" "there is none of that name""#), "{found}");
}
