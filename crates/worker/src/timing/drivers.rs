//! What each driver that offers launch time needs, as read from its source.

/// mlx5's counters. Wait-on-time (ConnectX-7 and later) leaves them at zero, and Intel's drivers have none.
pub(crate) const PACING_XSTATS: [&str; 9] = [
    "tx_pp_timestamp_past_errors",
    "tx_pp_timestamp_future_errors",
    "tx_pp_timestamp_order_errors",
    "tx_pp_missed_interrupt_errors",
    "tx_pp_rearm_queue_errors",
    "tx_pp_clock_queue_errors",
    "tx_pp_jitter",
    "tx_pp_wander",
    "tx_pp_sync_lost",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DriverQuirks {
    /// Intel's `read_clock` may give a clock of the host, so theirs is read through the timesync calls.
    pub(crate) uses_timesync: bool,
    /// Whether its offer of launch time is taken up unasked.
    pub(crate) trusted: bool,
    /// The bits of a time that the driver may be given.
    pub(crate) stamp_mask: u64,
}

pub(crate) fn quirks_of(driver: &str) -> DriverQuirks {
    let plain = DriverQuirks { uses_timesync: false, trusted: true, stamp_mask: u64::MAX };
    match driver {
        // It offers launch time on the E810 too, which then fails to start. For the E830 it takes the time
        // modulo one second, where the NIC counts modulo 2^26 ns; a time below that passes unharmed.
        "net_ice" => DriverQuirks { uses_timesync: true, trusted: false, stamp_mask: (1 << 26) - 1 },
        "net_igc" | "net_e1000_igb" => DriverQuirks { uses_timesync: true, ..plain },
        _ => plain,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ice_stamp_survives_the_driver_s_modulo() {
        let descriptor = |stamp: u64| (stamp % 1_000_000_000) >> 7 & 0x7_FFFF;
        for time in [1_800_000_000_123_456_789_u64, 999_999_999, 1_000_000_001, 1 << 40] {
            assert_eq!(descriptor(time & quirks_of("net_ice").stamp_mask), time >> 7 & 0x7_FFFF);
        }
    }
}
