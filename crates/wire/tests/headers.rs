//! Headers are written, read back and damaged, to test the parsers and the checksums.

use xsgate_wire::*;

fn route(vlan: Option<u16>) -> Route {
    Route {
        source_mac: "02:00:00:00:00:01".parse().unwrap(),
        destination_mac: Mac::of_group("239.129.1.2".parse().unwrap()),
        source: "192.0.2.1:5000".parse().unwrap(),
        destination: "239.129.1.2:5004".parse().unwrap(),
        vlan,
        dscp: 34,
        ttl: 64,
    }
}

fn frame(vlan: Option<u16>, checksums: Checksums) -> Vec<u8> {
    let mut room = [7; 100];
    let range = HeaderTemplate::new(&route(vlan)).write(&mut room, 21, checksums);
    room[range].to_vec()
}

#[test]
fn written_headers_read_back() {
    for (vlan, ip) in [(None, 14), (Some(100), 18)] {
        let frame = [frame(vlan, Checksums::Software), vec![0; 9]].concat();
        let udp = Udp::parse(&frame).unwrap();
        assert_eq!((udp.source, udp.destination), (route(vlan).source, route(vlan).destination));
        assert_eq!(udp.destination_mac.to_string(), "01:00:5e:01:01:02");
        assert_eq!((udp.vlan, udp.dscp, udp.ttl), (vlan, 34, 64));
        assert_eq!(frame[udp.payload], [7; 21]);
        assert_eq!(checksum(&[&frame[ip..ip + 20]]), 0);
    }
}

#[test]
fn the_plain_readers_agree_with_the_full_ones_or_decline() {
    let mut good = frame(None, Checksums::Software);
    good[42] = 0x80;
    assert!(Udp::parse_plain(&good).is_some() && RtpHeader::parse_plain(&good[42..]).is_some());
    for (at, value) in (0..good.len()).flat_map(|at| (0..=255).map(move |value| (at, value))) {
        let mut frame = good.clone();
        frame[at] = value;
        if let Some(plain) = Udp::parse_plain(&frame) {
            let udp = Udp::parse(&frame).unwrap();
            assert_eq!(plain, (*udp.source.ip(), udp.destination, udp.payload));
        }
        if let Some(plain) = RtpHeader::parse_plain(&frame[42..]) {
            let rtp = Rtp::parse(&frame[42..]).unwrap();
            assert_eq!(plain, (rtp.header, &frame[42..][rtp.payload]));
        }
    }
}

#[test]
fn a_port_that_completes_the_seeded_checksum_gets_it_right() {
    let mut frame = frame(None, Checksums::Offloaded);
    let completed = checksum(&[&frame[34..]]);
    frame[40..42].copy_from_slice(&completed.to_be_bytes());
    assert_eq!(checksum(&[&frame[26..34], &[0, 17, 0, 29], &frame[34..]]), 0);
}

#[test]
fn each_bad_frame_names_its_fault() {
    let good = frame(None, Checksums::Software);
    for length in 0..good.len() {
        assert_eq!(Udp::parse(&good[..length]), Err(NotUdp::Truncated));
    }
    for (at, value, fault) in [
        (13, 6, NotUdp::NotIp),
        (14, 0x44, NotUdp::Malformed),
        (20, 0x20, NotUdp::Fragment),
        (23, 6, NotUdp::OtherProtocol),
        (39, 30, NotUdp::Malformed),
    ] {
        let mut frame = good.clone();
        frame[at] = value;
        assert_eq!(Udp::parse(&frame), Err(fault));
    }
}

#[test]
fn rtp_payload_lies_between_extension_and_padding() {
    let header = RtpHeader { marker: true, payload_type: 112, sequence: 1, timestamp: 2, ssrc: 3 };
    let mut packet =
        [&header.to_bytes()[..], &[9; 4], &[0xBE, 0xDE, 0, 1, 9, 9, 9, 9], b"data", &[0, 0, 3]].concat();
    packet[0] = 0xB1;
    let rtp = Rtp::parse(&packet).unwrap();
    assert_eq!((rtp.header, &packet[rtp.payload]), (header, &b"data"[..]));
    *packet.last_mut().unwrap() = 8;
    assert_eq!(Rtp::parse(&packet), Err(NotRtp::Truncated));
    assert_eq!(Rtp::parse(&[0x80, 201, 0, 1]), Err(NotRtp::Rtcp));
}

#[test]
fn payload_header_bits_are_where_the_rfc_puts_them() {
    let bytes = 0b1101_1000_1111_1111_1111_1000_0000_0101_u32.to_be_bytes();
    let (field, frame, sep, packet) = (Field::Second, 3, 2047, 5);
    let header = PayloadHeader { sequential: true, slice_mode: true, last: false, field, frame, sep, packet };
    assert_eq!((PayloadHeader::parse(&bytes), header.to_bytes()), (Some(header), bytes));
}

fn integrity(frame: &[u8], payload: std::ops::Range<usize>) -> u8 {
    Integrity::of(frame, payload).bits() & !Integrity::UNCHECKED.bits()
}

#[test]
fn any_flipped_bit_is_found_by_a_checksum() {
    for (vlan, ip) in [(None, 14), (Some(100), 18)] {
        let (mut frame, udp) = (frame(vlan, Checksums::Software), ip + 20);
        let payload = udp + 8..frame.len();
        assert_eq!(integrity(&frame, payload.clone()), Integrity::IPV4_RIGHT);
        let sum = checksum(&[&frame[ip + 12..udp], &[0, 17], &frame[udp + 4..udp + 6], &frame[udp..]]);
        frame[udp + 6..udp + 8].copy_from_slice(&sum.to_be_bytes());
        assert_eq!(integrity(&frame, payload.clone()), Integrity::IPV4_RIGHT | Integrity::UDP_RIGHT);
        assert_eq!(Integrity::good(&frame, payload.start), Integrity::of(&frame, payload.clone()));
        for bit in ip * 8..frame.len() * 8 {
            let mut flipped = frame.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(Integrity::of(&flipped, payload.clone()).is_wrong(), "bit {bit}");
        }
    }
}

#[test]
fn checksums_that_are_left_to_a_nic_are_neither_right_nor_wrong() {
    let frame = frame(None, Checksums::Offloaded);
    assert_eq!((integrity(&frame, 42..frame.len()), Integrity::of_plain(&frame)), (0, None));
}

#[test]
fn the_short_way_agrees_on_a_plain_frame() {
    let mut frame = frame(None, Checksums::Software);
    assert_eq!(Integrity::of_plain(&frame), Some(Integrity::of(&frame, 42..frame.len())));
    frame[22] ^= 1;
    assert_eq!(Integrity::of_plain(&frame), None);
}

#[test]
fn the_quick_sums_agree_with_the_plain_one_at_every_length() {
    let varied: Vec<u8> = (0..300u32).map(|index| (index * index * 31 % 251) as u8).collect();
    for bytes in (0..300).map(|len| &varied[..len]).chain([&[0xFF; 65_535][..]]) {
        let (expected, mut copy) = (!checksum(&[bytes]), vec![0; bytes.len()]);
        assert_eq!((sum_of_words(bytes), copy_and_sum(&mut copy, bytes)), (expected, expected));
        assert_eq!(copy, bytes);
    }
}

#[test]
fn the_short_way_accepts_only_right_udp_checksums_with_or_without_a_tag() {
    for vlan in [None, Some(100)] {
        let mut room = [7; 100];
        let template = HeaderTemplate::new(&route(vlan));
        let range = template.write(&mut room, 21, Checksums::Software);
        let quick =
            |frame: &[u8]| Integrity::of_plain_with_sum(&frame[Ethernet::tag_len(frame)..], sum_of_words);
        assert_eq!(quick(&room[range.clone()]), None);
        template.add_udp_checksum(&mut room, 21, None);
        let frame = &room[range];
        assert_eq!(quick(frame), Some(Integrity::of(frame, frame.len() - 21..frame.len())));
        for bit in (frame.len() - 49) * 8..frame.len() * 8 {
            let mut flipped = frame.to_vec();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(quick(&flipped), None, "bit {bit}");
        }
    }
}
