//! What a user or the service must be allowed, and the script that allows the service.

use crate::machine::Machine;

pub(crate) const CAP_DAC_READ_SEARCH: u32 = 2;
pub(crate) const CAP_NET_RAW: u32 = 13;
pub(crate) const CAP_IPC_LOCK: u32 = 14;
pub(crate) const CAP_SYS_RAWIO: u32 = 17;
pub(crate) const CAP_SYS_ADMIN: u32 = 21;
/// What `set-up-host` adds to the service.
const DROP_IN: &str = "etc/systemd/system/xsgate.service.d/nics.conf";
const UNIT: &str = "lib/systemd/system/xsgate.service";
pub(crate) const SET_UP_HOST: &str = "sudo /usr/share/doc/xsgate/dpdk-config/set-up-host";

/// Whether the service is installed, and its drop-in does not mention `grant`.
pub(crate) fn service_lacks(machine: &Machine, grant: &str) -> bool {
    machine.path(UNIT).exists() && !machine.text(DROP_IN).contains(grant)
}
