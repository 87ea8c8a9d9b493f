//! Tests of packet buffers in a real DPDK pool, without hugepages or devices.

use xsgate_dpdk::{Eal, Pool};

const ROOM: usize = 2048;

#[test]
fn a_reframed_buffer_keeps_its_bytes_and_has_its_room() {
    let arguments = "--no-huge --no-shconf --no-pci --no-telemetry --iova-mode=va -m64";
    let eal = Eal::init(&arguments.split(' ').map(String::from).collect::<Vec<_>>()).unwrap();
    let pool = Pool::create(eal, "test", 1023, ROOM, None).unwrap();
    let frame: Vec<u8> = (0..1490u32).map(|index| (index * 7 % 251) as u8).collect();
    let (mut stayed, mut moved) = (0, 0);
    for (offset, room) in [(64, 1496), (64, ROOM + 128), (300, 1800)] {
        for start in 58..frame.len() {
            let mut mbuf = pool.copy_of(&frame).unwrap();
            let (kept, before) = (&frame[start..], mbuf.frame()[start..].as_ptr());
            assert!(mbuf.reframe(start..frame.len(), offset, room));
            assert!(mbuf.frame().is_empty() && mbuf.frame_onwards().len() >= room);
            mbuf.compose(|_| offset..offset + kept.len());
            assert_eq!((mbuf.frame(), mbuf.packet_len()), (kept, kept.len()));
            *if mbuf.frame().as_ptr() == before { &mut stayed } else { &mut moved } += 1;
        }
    }
    assert!(stayed > 500 && moved > 500, "{stayed} stayed and {moved} moved");

    for (offset, room) in [(64, ROOM + 129), (64, 1000), (usize::MAX, 1496)] {
        let mut mbuf = pool.copy_of(&frame).unwrap();
        assert!(!mbuf.reframe(58..frame.len(), offset, room));
        assert_eq!(mbuf.frame(), frame);
    }
}
