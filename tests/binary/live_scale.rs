//! Many streams, and many workers.

use crate::common;
use crate::common::Scratch;
use crate::common::pcap;
use crate::gateway::*;

fn numbered_stream(number: usize, keys: &str) -> String {
    stream(&number.to_string(), &[("in", &flow(1, number))], &[("out", &flow(2, number))], keys)
}

#[test]
fn one_fast_stream_has_a_worker_to_itself_and_all_are_exact() {
    let (Some(workers), scratch) = (two_workers(), Scratch::new()) else { return };
    let card = packed(&scratch, &common::testcard("180p.jxs"), "--mode codestream --rate 50");
    let (mut config, mut flows) = (format!("{NO_HUGEPAGES}{workers}{}", file_ports()), Vec::new());
    for (number, gigabits) in [2, 2, 8, 2, 2].into_iter().enumerate() {
        config += &numbered_stream(number, &format!("mode = 'slice'\nmax_rate = '{gigabits}Gb/s'"));
        flows.push(readdressed(&card, &flow(1, number)));
    }
    let (output, report) = replay(&scratch, &config, &interleaved(&flows), 5 * markers(&card));
    for number in 0..5 {
        assert!(pcap::data(&sent_to(&output, &flow(2, number))) == pcap::data(&card));
        assert_eq!(report["streams"][number]["core"] == report["streams"][2]["core"], number == 2);
    }
}

#[test]
fn memory_grows_no_faster_than_the_streams_which_are_all_exact() {
    // Up to 64, each stream also adds to the pool.
    let resident = [64, 128, 256].map(|streams| {
        let scratch = Scratch::new();
        let card = packed(&scratch, &common::testcard("180p.jxs"), "--mode codestream --rate 50");
        let flows: Vec<_> = (0..streams).map(|number| readdressed(&card, &flow(1, number))).collect();
        pcap::write(&scratch.path("in.pcap"), &interleaved(&flows));
        let tables: String = (0..streams).map(|number| numbered_stream(number, "mode = 'slice'")).collect();
        let mut gateway = Gateway::start(&scratch, &format!("{NO_HUGEPAGES}{}{tables}", file_ports()));
        gateway.wait_for_pictures("out.pcap", streams * markers(&card));
        let kilobytes = gateway.resident_kilobytes();
        gateway.stop("TERM");
        let output = pcap::read(&scratch.path("out.pcap"));
        assert!(
            (0..streams).all(|number| pcap::data(&sent_to(&output, &flow(2, number))) == pcap::data(&card))
        );
        kilobytes
    });
    // What a further stream costs, which leaves out the memory that a gateway has without any.
    let (early, late) =
        (resident[1].saturating_sub(resident[0]) / 64, resident[2].saturating_sub(resident[1]) / 128);
    assert!(late <= early + 100 && late < 1000, "{resident:?} kB");
}
