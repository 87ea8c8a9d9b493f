//! Finds the installed DPDK, compiles the shim against it and generates the bindings.

use std::path::PathBuf;
use std::{env, panic, process};

const FUNCTIONS: &str = "xs_.*|rte_eal_init|rte_strerror|rte_thread_(un)?register\
    |rte_pktmbuf_(pool_create|free_bulk)|rte_mempool_(in_use|avail)_count\
    |rte_eth_dev_(get_port_by_name|socket_id|start|stop|close|set_mtu|vlan_filter|fw_version_get)\
    |rte_eth_(allmulticast|promiscuous|timesync)_enable|rte_eth_allmulticast_disable";

fn fail(message: &str) -> ! {
    eprintln!("\nerror: {message}\n");
    process::exit(1);
}

fn main() {
    println!("cargo::rerun-if-changed=shim");
    let mut probe = pkg_config::Config::new();
    probe.atleast_version("22.11");
    let dpdk = probe.clone().cargo_metadata(false).probe("libdpdk").unwrap_or_else(|error| {
        fail(&format!(
            "DPDK 22.11 or later was not found. Install it: apt install libdpdk-dev pkg-config \
             (Fedora: dnf install dpdk-devel)\n{error}"
        ))
    });
    if panic::catch_unwind(bindgen::clang_version).is_err() {
        fail(
            "libclang was not found. Install it: apt install libclang-dev (Fedora: dnf install clang-devel)",
        );
    }

    let mut flags: Vec<String> =
        dpdk.include_paths.iter().map(|path| format!("-I{}", path.display())).collect();
    flags.extend(["-include", "rte_config.h", "-DALLOW_EXPERIMENTAL_API", "-D_GNU_SOURCE"].map(String::from));
    if env::var("CARGO_CFG_TARGET_ARCH").is_ok_and(|arch| arch == "x86_64") {
        // DPDK's own baseline. Its pkg-config file may say "native", which ties the binary to this CPU.
        flags.push("-march=corei7".into());
    }

    let mut shim = cc::Build::new();
    for flag in &flags {
        shim.flag(flag);
    }
    let files = ["shim", "port", "interface", "listener", "packet_socket"];
    shim.files(files.map(|name| format!("shim/{name}.c"))).opt_level(3).compile("xsgate_shim");
    // Only now, because the linker needs DPDK's libraries after the shim that calls them.
    if let Err(error) = probe.probe("libdpdk") {
        fail(&error.to_string());
    }

    let bindings = bindgen::builder()
        .header("shim/shim.h")
        .clang_args(&flags)
        .allowlist_function(FUNCTIONS)
        .allowlist_type("xs_.*")
        .allowlist_var("XS_.*")
        // DPDK's structures change between releases; Rust sees only pointers to them.
        .allowlist_recursively(false)
        .raw_line("#[repr(C)] pub struct rte_mbuf { _opaque: [u8; 0] }")
        .raw_line("#[repr(C)] pub struct rte_mempool { _opaque: [u8; 0] }")
        .derive_default(true)
        .generate_comments(false)
        .generate()
        .unwrap_or_else(|error| {
            fail(&format!(
                "DPDK's headers could not be read; are libdpdk-dev and libclang-dev complete?\n{error}"
            ))
        });
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    bindings.write_to_file(out.join("bindings.rs")).expect("OUT_DIR is writable");
}
