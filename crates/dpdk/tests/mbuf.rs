//! Tests of packet buffers in a real DPDK pool, without hugepages or devices.

use std::sync::OnceLock;

use xsgate_dpdk::{Eal, Pool};

const ROOM: usize = 2048;

fn pool(name: &str) -> Pool {
    static EAL: OnceLock<Eal> = OnceLock::new();
    let arguments = "--no-huge --no-shconf --no-pci --no-telemetry --iova-mode=va -m64";
    let eal = EAL.get_or_init(|| Eal::init(&Vec::from_iter(arguments.split(' ').map(String::from))).unwrap());
    Pool::create(*eal, name, 1023, ROOM, None).unwrap()
}

#[test]
fn a_shared_segment_is_freed_with_the_last_packet_that_has_it() {
    let pool = pool("shared");
    let mut segment = pool.copy_of(b"payload").unwrap().share(3);
    let [mut one, mut other] = [b"one ", b"two "].map(|head| pool.copy_of(head).unwrap());
    segment.append_to(&mut one);
    segment.append_to(&mut other);
    drop(segment);
    assert_eq!((Vec::from_iter(one.segments()).concat(), one.packet_len()), (b"one payload".to_vec(), 11));
    drop(one);
    assert_eq!(pool.in_use(), 2);
    assert_eq!(other.gathered(pool).unwrap().frame(), b"two payload");
    drop(other);
    assert_eq!(pool.in_use(), 0);
}

#[test]
fn a_reframed_buffer_keeps_its_bytes_and_has_its_room() {
    let pool = pool("reframed");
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
