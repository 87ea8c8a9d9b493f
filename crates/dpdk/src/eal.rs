//! DPDK's Environment Abstraction Layer (EAL), and the threads' cores.

use std::ffi::{CStr, c_char};
use std::marker::PhantomData;
use std::mem;

use crate::error::{Error, c_string};

/// Proof that DPDK's environment is set up. It lasts until the process ends.
#[derive(Clone, Copy)]
pub struct Eal(());

impl Eal {
    /// Starts DPDK, which pins the calling thread to its main lcore. A second call fails.
    pub fn init(arguments: &[String]) -> Result<Self, Error> {
        // Leaked, because DPDK keeps pointers into its arguments.
        let mut argv: Vec<*mut c_char> = vec![c_string("xsgate")?.into_raw()];
        for argument in arguments {
            argv.push(c_string(argument)?.into_raw());
        }
        let argc = argv.len().try_into().map_err(|_| Error::INVALID)?;
        argv.push(std::ptr::null_mut());
        // SAFETY: argv holds argc terminated strings, and neither it nor they are ever freed.
        let parsed = unsafe {
            dpdk_sys::xs_log_to_stderr();
            dpdk_sys::rte_eal_init(argc, argv.leak().as_mut_ptr())
        };
        if parsed < 0 { Err(Error::last()) } else { Ok(Self(())) }
    }

    /// Gives the calling thread its own cache in every pool. Pin the thread first.
    pub fn register_thread(self) -> Result<Lcore, Error> {
        // SAFETY: the environment is set up.
        if unsafe { dpdk_sys::rte_thread_register() } < 0 {
            Err(Error::last())
        } else {
            Ok(Lcore(PhantomData))
        }
    }
}

/// The name and version of the DPDK that is in use, such as `DPDK 22.11.11`.
pub fn version() -> String {
    // SAFETY: DPDK returns a terminated string that is never freed.
    unsafe { CStr::from_ptr(dpdk_sys::xs_version()) }.to_string_lossy().into_owned()
}

/// A thread's registration with DPDK.
pub struct Lcore(PhantomData<*const ()>);

impl Drop for Lcore {
    fn drop(&mut self) {
        // SAFETY: `Lcore` is not `Send`, so this is the thread that registered.
        unsafe { dpdk_sys::rte_thread_unregister() }
    }
}

const MAX_CORES: usize = libc::CPU_SETSIZE as usize;

/// The cores on which the calling thread may run, in ascending order.
pub fn allowed_cores() -> Vec<usize> {
    // SAFETY: all zeros is an empty set, its true size is passed, and every index is within it.
    unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        libc::sched_getaffinity(0, mem::size_of_val(&set), &mut set);
        (0..MAX_CORES).filter(|&core| libc::CPU_ISSET(core, &set)).collect()
    }
}

/// Lets the calling thread run on any of `cores`, and on no other.
pub fn confine_thread(cores: &[usize]) -> std::io::Result<()> {
    // SAFETY: all zeros is an empty set, its true size is passed, and every index is within it.
    let result = unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        cores.iter().filter(|&&core| core < MAX_CORES).for_each(|&core| libc::CPU_SET(core, &mut set));
        libc::sched_setaffinity(0, mem::size_of_val(&set), &set)
    };
    if result == 0 { Ok(()) } else { Err(std::io::Error::last_os_error()) }
}
