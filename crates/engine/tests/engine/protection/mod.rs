//! Parity, resends and SRTP between two engines.

mod combined;
mod parity;
mod path;
mod resends;

/// Prints the table of docs/protection.md.
#[test]
#[ignore = "it is a measurement, and takes minutes"]
fn losses_that_each_protection_leaves() {
    use xsgate_engine::{Channel, Fec};

    use self::path::*;

    let matrix =
        |columns, rows, row_parity| Fec::new(wire::FecFormat::St2022_5, columns, rows, row_parity).ok();
    let folder = tempfile::tempdir().unwrap();
    let keys = combined::keys(&folder, "key");
    let plans = [
        ("none", Plan::hd(None, false, None)),
        ("10×10 columns", Plan::hd(matrix(10, 10, false), false, None)),
        ("10×10 with rows", Plan::hd(matrix(10, 10, true), false, None)),
        ("100×10 with rows", Plan::hd(matrix(100, 10, true), false, None)),
        ("RIST", Plan::hd(None, true, None)),
        ("SRTP", Plan::hd(None, false, Some(&keys))),
        ("all three", Plan::hd(matrix(10, 10, true), true, Some(&keys))),
    ];
    for (name, plan) in plans {
        print!("{name:17}");
        for (percent, burst) in [(0.0, 1), (0.1, 1), (1.0, 1), (0.1, 20), (5.0, 10)] {
            let (mut link, mut bytes) = (lossy(percent, burst, 1), 0);
            let path = carry(&plan, 2_000_000, &mut |flight| {
                bytes += if matches!(flight.channel, Channel::ReceiverRtcp(_)) {
                    0
                } else {
                    flight.bytes.len() + 28
                };
                link(flight)
            });
            let (sent, received) = (path.sender.status().counters, path.receiver.status());
            let overhead = bytes as f64 / (sent.bytes_out + 44 * sent.packets_out) as f64 * 100.0 - 100.0;
            let lost = path.pictures_lost() as f64 * 100.0 / path.pictures_sent as f64;
            print!(" | {lost:.2}% lost, {overhead:.1}% more");
            if percent == 0.0 {
                print!(", needs {} ms", received.legs[0].window_needed_ns.unwrap_or(0) / crate::MS);
            }
        }
        println!();
    }
}
