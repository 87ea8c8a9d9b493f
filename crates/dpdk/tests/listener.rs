//! The listener that a port on a ConnectX has, on a veth pair in a network namespace of the test's own.

use std::io::Write;
use std::process::Command;

use xsgate_dpdk::Listener;

fn shell(script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn send(interface: &str, frame: &[u8]) {
    let program = "import socket, sys; it = socket.socket(socket.AF_PACKET, socket.SOCK_RAW); \
                   it.bind((sys.argv[1], 0)); it.send(bytes.fromhex(sys.argv[2]))";
    let hex = String::from_iter(frame.iter().map(|byte| format!("{byte:02x}")));
    shell(&format!("python3 -c '{program}' {interface} {hex}"));
}

#[test]
fn it_hears_arriving_arp_icmp_and_igmp_with_their_tags_and_nothing_else() {
    // SAFETY: this moves only the calling thread, and the programs that it starts.
    if unsafe { libc::unshare(libc::CLONE_NEWNET) } != 0 {
        assert!(
            std::env::var("CI").as_deref() != Ok("true"),
            "it needs root, and CI=true allows no skipping"
        );
        return drop(writeln!(std::io::stderr(), "skipped: the test of the listener needs root"));
    }
    shell(
        "ip link add near up type veth peer name far; ip link set far up
         timeout 60 sh -c 'until [ $(ip link | grep -c \"state UP\") = 2 ]; do sleep 0.05; done'",
    );
    let mut listener = Listener::open("near").unwrap();
    let frame = |middle: &[u8], protocol| {
        let mut frame = [&[0xFF; 6], &[2; 6], middle, &[0; 9], &[protocol]].concat();
        frame.resize(70, 0x55);
        frame
    };
    let (arp, tagged_igmp) = (frame(&[8, 6], 0), frame(&[0x81, 0, 0x60, 7, 8, 0], 2));
    let (ping, udp) = (frame(&[8, 0], 1), frame(&[8, 0], 17));
    send("near", &arp);
    [&udp, &arp, &tagged_igmp, &ping].into_iter().for_each(|frame| send("far", frame));
    let heard = Vec::from_iter(std::iter::from_fn(|| listener.receive().map(<[u8]>::to_vec)));
    assert_eq!(heard, [arp, tagged_igmp, ping]);

    for is_member in [true, false] {
        listener.set_group([1, 0, 0x5E, 1, 2, 3], is_member).unwrap();
        assert_eq!(shell("ip maddress show dev near").contains("01:00:5e:01:02:03"), is_member);
    }
}
