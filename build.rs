//! Lets the binary find a DPDK that is installed outside the loader's search path, such as one
//! built from source under /usr/local or /opt.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-env-changed=PKG_CONFIG_PATH");
    // A missing DPDK is reported by dpdk-sys.
    if let Ok(directory) = pkg_config::get_variable("libdpdk", "libdir")
        && !directory.starts_with("/usr/lib")
    {
        // RPATH rather than RUNPATH: DPDK's libraries must find each other too.
        println!("cargo::rustc-link-arg=-Wl,--disable-new-dtags,-rpath,{directory}");
    }
}
