//! Two hosts, joined by a bridge that loses packets.

use super::namespace::Namespace;

/// Where the sender's media goes.
pub(crate) const LINK: &str = "192.0.2.9:5000";

/// Each host has an interface `wan`. The sender is 192.0.2.1, and the receiver 192.0.2.9.
pub(crate) struct Wan {
    pub(crate) sender: Namespace,
    pub(crate) receiver: Namespace,
    bridge: Namespace,
}

impl Wan {
    /// Each of `losses` is an nftables match for UDP packets that are dropped. None if the test must be skipped.
    pub(crate) fn new(losses: &[&str]) -> Option<Self> {
        let wan = Self { sender: Namespace::new()?, receiver: Namespace::new()?, bridge: Namespace::new()? };
        wan.bridge.run(
            "ip link add bridge up type bridge
             nft 'add table bridge wan; add chain bridge wan loss { type filter hook forward priority 0; }'",
        );
        for (host, side, number) in [(&wan.sender, "sender", 1), (&wan.receiver, "receiver", 9)] {
            host.cable_to("wan", &wan.bridge, side);
            host.run(&format!("ip link set lo up; ip address add 192.0.2.{number}/24 dev wan"));
            wan.bridge.run(&format!("ip link set {side} master bridge"));
        }
        for loss in losses {
            wan.bridge.run(&format!("nft 'add rule bridge wan loss ip protocol udp {loss} drop'"));
        }
        wan.sender.run("ping -c 1 -i 0.05 -w 60 192.0.2.9");
        Some(wan)
    }
}
