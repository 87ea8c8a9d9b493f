//! Errors from DPDK and the shim, which are errno values.

use std::ffi::{CStr, CString, c_int};

/// A failed DPDK or system call.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", describe(self.errno))]
pub struct Error {
    errno: c_int,
}

impl Error {
    /// An argument is not valid.
    pub const INVALID: Self = Self { errno: libc::EINVAL };
    /// The driver lacks the operation.
    pub const NOT_SUPPORTED: Self = Self { errno: libc::ENOTSUP };

    pub(crate) fn last() -> Self {
        // SAFETY: reads a thread-local integer.
        Self { errno: unsafe { dpdk_sys::xs_errno() } }
    }

    /// The standard library's category for the errno.
    pub fn kind(&self) -> std::io::ErrorKind {
        std::io::Error::from_raw_os_error(self.errno).kind()
    }

    /// Whether the errno is `EPERM` or `EACCES`.
    pub fn is_permission_denied(&self) -> bool {
        matches!(self.errno, libc::EPERM | libc::EACCES)
    }
}

/// Converts the result of a call that returns a negative errno on failure.
pub(crate) fn check(result: c_int) -> Result<c_int, Error> {
    if result < 0 { Err(Error { errno: -result }) } else { Ok(result) }
}

pub(crate) fn c_string(text: &str) -> Result<CString, Error> {
    CString::new(text).map_err(|_| Error::INVALID)
}

fn describe(errno: c_int) -> String {
    // SAFETY: rte_strerror returns a terminated thread-local string, which is copied at once.
    unsafe { CStr::from_ptr(dpdk_sys::rte_strerror(errno)) }.to_string_lossy().into_owned()
}
