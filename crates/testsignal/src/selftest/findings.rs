//! The verdict on each measurement, with what to do about a bad one.

use std::ops::RangeInclusive;

use engine::Nanos;
use host::Finding;

use super::{Crossing, GroupChange, LaunchError, SelfTestReport};

/// A narrow sender of HD video may be about four packets, or 150 µs, out of step. These limits leave a margin.
const MAX_HARDWARE_ERROR: Nanos = 10_000;
const MAX_SOFTWARE_ERROR: Nanos = 100_000;
/// A NIC that ignores launch times sends at least 20 µs early. A cable and two NICs take less than 100 µs.
const HARDWARE_OFFSET: RangeInclusive<i64> = -5_000..=100_000;
const CHECK_LINK: &str = "check the cable and its modules, and the ports' counters above";

/// `real_time` is the bit rate of one stream of the test card.
pub(super) fn judge(report: &SelfTestReport, real_time: f64) -> Vec<Finding> {
    let mut findings = vec![link(report)];
    let rates = report.rate.iter().zip(["rate from a to b", "rate from b to a"]);
    findings.extend(rates.map(|(crossing, check)| rate(check, crossing, real_time)));
    findings.extend(report.loss.map(|crossing| lossless("loss of a paced pair", "", &crossing)));
    if let Some(change) = &report.group_change {
        let is_hardware = report.ports[0].hardware_launch_time;
        findings.extend([
            group_change(change),
            launch(report.launch, is_hardware, report.ports[1].rx_timestamps),
        ]);
    }
    findings
}

fn failure(check: &str, found: impl Into<String>, fix: &str) -> Finding {
    Finding::warning(check, found, fix).failure_if(true)
}

fn link(report: &SelfTestReport) -> Finding {
    if report.rate.is_empty() {
        failure(
            "link",
            "it did not come up",
            "join the two ports with a cable, and set any Linux interface up",
        )
    } else if report.link_losses > 0 {
        failure("link", "it went down during the test, which may explain the failures below", CHECK_LINK)
    } else {
        Finding::ok("link", "it stayed up on both ports")
    }
}

fn lossless(check: &str, lead: &str, crossing: &Crossing) -> Finding {
    let Crossing { packets, packets_lost, packets_repeated, pictures, pictures_exact, .. } = *crossing;
    let found = format!(
        "{lead}{packets_lost} of {packets} packets were lost, and {pictures_exact} of {pictures} pictures were exact"
    );
    if packets_lost == packets {
        failure(check, "no packet crossed", "check that the cable joins these two ports")
    } else if packets_repeated > 0 {
        failure(
            check,
            format!("{found}; {packets_repeated} packets came twice"),
            "look for a loop between the ports",
        )
    } else if packets_lost > 0 || pictures_exact < pictures {
        failure(check, found, CHECK_LINK)
    } else {
        Finding::ok(check, found)
    }
}

fn rate(check: &str, crossing: &Crossing, real_time: f64) -> Finding {
    let finding = lossless(check, &format!("{:.2} Gb/s; ", crossing.gigabits_per_second), crossing);
    if finding.fix.is_none() && crossing.gigabits_per_second * 1e9 < real_time {
        let fix = "that is less than one stream of the test card; give the worker an idle core with --core";
        return Finding::warning(check, finding.found, fix);
    }
    finding
}

fn group_change(change: &GroupChange) -> Finding {
    const CHECK: &str = "live group change";
    let count = change.first_picture_ns.len();
    match change.first_picture_ns.iter().try_fold(0, |longest, &time| Some(time?.max(longest))) {
        None => failure(
            CHECK,
            "a new group brought no picture",
            "look for a warning about the port's filter or rules",
        ),
        Some(longest) => {
            let millis = longest.div_ceil(1_000_000);
            let lead = format!(
                "each of {count} new groups brought a picture within {millis} ms; in another stream, "
            );
            lossless(CHECK, &lead, &change.other_stream)
        }
    }
}

fn launch(measured: Option<LaunchError>, is_hardware: bool, has_rx_timestamps: bool) -> Finding {
    const CHECK: &str = "launch time";
    let Some(LaunchError { offset_ns, error_ns, packets_lost }) = measured else {
        return failure(CHECK, "no timed packet arrived", "try --launch-time software");
    };
    let micros = |nanos: f64| format!("{:.1} µs", nanos / 1000.0);
    let found = format!(
        "sent by {}, timed by {}: {} packets arrived {} after they were due, to within {} (median), {} (p99) and {} (worst)",
        if is_hardware { "the NIC" } else { "the worker" },
        if has_rx_timestamps { "RX timestamps" } else { "the worker, since port b has no RX timestamps" },
        error_ns.count,
        micros(offset_ns as f64),
        micros(error_ns.p50 as f64),
        micros(error_ns.p99 as f64),
        micros(error_ns.max as f64),
    );
    let is_exact = is_hardware && has_rx_timestamps;
    if packets_lost > 0 {
        failure(CHECK, format!("{found}; {packets_lost} were lost"), CHECK_LINK)
    } else if is_exact && (error_ns.p50 > MAX_HARDWARE_ERROR || !HARDWARE_OFFSET.contains(&offset_ns)) {
        failure(
            CHECK,
            found,
            "the NIC does not keep to launch times; set launch_time = \"software\", and report this",
        )
    } else if error_ns.p99 > if is_exact { MAX_HARDWARE_ERROR } else { MAX_SOFTWARE_ERROR } {
        Finding::warning(CHECK, found, "the worker's core is interrupted; name an isolated one with --core")
    } else {
        Finding::ok(CHECK, found)
    }
}

#[cfg(test)]
mod tests {
    use host::Verdict;
    use model::Latency;

    use super::*;

    #[test]
    fn a_repeated_packet_or_a_link_that_fell_fails_although_every_picture_is_exact() {
        let clean = Crossing { packets: 9, pictures: 1, pictures_exact: 1, ..Crossing::default() };
        let verdicts = |crossing, link_losses| {
            let report = SelfTestReport { rate: vec![crossing], link_losses, ..SelfTestReport::default() };
            Vec::from_iter(judge(&report, 0.0).iter().map(|finding| finding.verdict))
        };
        assert_eq!(verdicts(clean, 0), [Verdict::Ok, Verdict::Ok]);
        assert_eq!(verdicts(clean, 1), [Verdict::Failure, Verdict::Ok]);
        assert_eq!(verdicts(Crossing { packets_repeated: 1, ..clean }, 0), [Verdict::Ok, Verdict::Failure]);
    }

    #[test]
    fn a_nic_that_ignores_launch_times_fails_and_a_stalling_core_only_warns() {
        let verdict = |offset_micros: i64, errors_micros: [u64; 3], is_hardware| {
            let error_ns = Latency::of_samples(&mut errors_micros.map(|micros| micros * 1000)).unwrap();
            launch(
                Some(LaunchError { offset_ns: offset_micros * 1000, error_ns, packets_lost: 0 }),
                is_hardware,
                true,
            )
            .verdict
        };
        assert_eq!(verdict(2, [0, 1, 2], true), Verdict::Ok);
        assert_eq!(verdict(2, [0, 1, 400], true), Verdict::Warning);
        assert_eq!(verdict(-20, [0, 1, 2], true), Verdict::Failure);
        assert_eq!(verdict(2, [0, 40, 90], true), Verdict::Failure);
        assert_eq!(verdict(2, [0, 40, 90], false), Verdict::Ok);
        assert_eq!(verdict(2, [0, 40, 400], false), Verdict::Warning);
    }
}
