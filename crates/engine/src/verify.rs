//! Drops packets whose IPv4 or UDP checksum shows that they are corrupt, before they can reach the merge.
//!
//! A wrong checksum does not always mean that. A sender that leaves checksums to its NIC has not yet filled them
//! in where a capture or a veth device sees them. [`Integrity`] knows the usual forms of such checksums. For
//! the others, a wrong checksum means corruption once the stream has shown that it has right ones.

use std::collections::VecDeque;

use wire::Integrity;

use crate::step::Step;
use crate::{Buffer, Datagram, Io, MILLISECOND, Nanos, Settings};

/// A stream that begins with this many wrong checksums, and no other packet, has unfinished ones.
const UNFINISHED_PACKETS: usize = 8;
/// A sparse stream is not waited for any longer than this, or its reorder window.
const UNFINISHED_TIMEOUT: Nanos = 50 * MILLISECOND;
const MAX_HELD: usize = 1024;
/// This many right checksums in a row show that a sender computes them. One is not enough, since one wrong
/// checksum in 65,536 is right by chance.
const MIN_VALID_CHECKSUMS: u8 = 2;
/// Where checksums have been right, it takes this many equal ones in a row to show that they are no longer computed.
const MIN_REPEATS_AFTER_VALID: u8 = 32;

pub(crate) struct Received<B> {
    pub(crate) datagram: Datagram<B>,
    pub(crate) leg: usize,
    pub(crate) arrived: Nanos,
}

/// What a stream has shown of one of the two checksums.
#[derive(Clone, Copy, Default)]
struct Evidence {
    /// Packets in a row whose checksum was right, up to `MIN_VALID_CHECKSUMS`, where it stays.
    right: u8,
    unfinished: bool,
}

pub(crate) struct Verify<B> {
    /// The [`Integrity`] bits that could change the state. A packet with none of them passes at once.
    watched: u8,
    holds: bool,
    state: Box<State<B>>,
}

struct State<B> {
    /// For IPv4 and for UDP.
    evidence: [Evidence; 2],
    /// For each leg.
    repeats: [Repeats; 2],
    dropped: [u64; 2],
    /// Packets with wrong checksums, while it is not known what that means.
    held: VecDeque<(Received<B>, Integrity)>,
    window: Nanos,
    paired: bool,
}

/// The last wrong UDP checksum, its packet's sequence number, and how many others in a row have had the same.
#[derive(Clone, Copy, Default)]
struct Repeats {
    checksum: [u8; 2],
    sequence: [u8; 2],
    count: u8,
}

const RIGHT: [u8; 2] = [Integrity::IPV4_RIGHT, Integrity::UDP_RIGHT];
const WRONG: [u8; 2] = [Integrity::IPV4_WRONG, Integrity::UDP_WRONG];

impl<B: Buffer> Verify<B> {
    pub(crate) fn new(settings: &Settings) -> Self {
        let state = State {
            evidence: [Evidence::default(); 2],
            repeats: [Repeats::default(); 2],
            dropped: [0; 2],
            held: VecDeque::with_capacity(settings.queue_capacity(MAX_HELD)),
            window: settings.reorder_window,
            paired: settings.legs > 1,
        };
        Self { watched: RIGHT[0] | RIGHT[1] | WRONG[0] | WRONG[1], holds: false, state: Box::new(state) }
    }

    pub(crate) fn dropped(&self, leg: usize) -> u64 {
        self.state.dropped[leg]
    }

    pub(crate) fn inherit_from(&mut self, old: &Self) {
        self.state.dropped = old.state.dropped;
    }

    /// Whether a packet may go straight on. Any other must go to [`receive`](Self::receive).
    #[inline(always)]
    pub(crate) fn passes(&self, integrity: Integrity) -> bool {
        integrity.bits() & self.watched == 0
    }

    /// Whether a checksum is wrong in a packet beside the media, when the media has shown that it is computed.
    pub(crate) fn is_corrupt(&self, integrity: Integrity) -> bool {
        let mut evidence = self.state.evidence.iter().zip(WRONG);
        evidence.any(|(it, wrong)| integrity.bits() & wrong != 0 && it.right == MIN_VALID_CHECKSUMS)
    }

    /// Returns the packet if it is to go on now. Call [`release`](Self::release) before passing it on.
    pub(crate) fn receive(
        &mut self,
        packet: Received<B>,
        integrity: Integrity,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) -> Option<Received<B>> {
        let integrity =
            if self.repeats_checksum(&packet, integrity) { integrity.without_udp() } else { integrity };
        let (mut is_corrupt, mut is_doubtful) = (false, false);
        for (layer, evidence) in self.state.evidence.iter_mut().enumerate() {
            if integrity.bits() & RIGHT[layer] != 0 {
                evidence.right = MIN_VALID_CHECKSUMS.min(evidence.right + 1);
            } else if integrity.bits() & WRONG[layer] != 0 && evidence.right == MIN_VALID_CHECKSUMS {
                is_corrupt = true;
            } else if integrity.bits() & WRONG[layer] != 0 && evidence.unfinished {
                evidence.right = 0;
            } else {
                is_doubtful |= integrity.bits() & WRONG[layer] != 0;
            }
        }
        self.drop_refuted(packet.leg, integrity, step);
        let passed = match (is_corrupt, is_doubtful) {
            (true, _) => {
                self.discard(packet, step);
                None
            }
            (false, true) => {
                self.state.held.push_back((packet, integrity));
                step.holding = true;
                None
            }
            (false, false) => Some(packet),
        };
        self.watch();
        passed
    }

    /// A checksum that stays the same while the packets change was never computed from them.
    fn repeats_checksum(&mut self, packet: &Received<B>, integrity: Integrity) -> bool {
        let Datagram { buffer, payload, .. } = &packet.datagram;
        let around = buffer.frame().get(payload.start.wrapping_sub(2)..payload.start + 4);
        let (Some(&[high, low, _, _, a, b]), true) = (around, integrity.bits() & WRONG[1] != 0) else {
            return false;
        };
        let needed = if self.state.evidence[1].right == MIN_VALID_CHECKSUMS {
            MIN_REPEATS_AFTER_VALID
        } else {
            MIN_VALID_CHECKSUMS
        };
        let Repeats { checksum, sequence, count } = &mut self.state.repeats[packet.leg];
        *count =
            if *checksum == [high, low] { count.saturating_add((*sequence != [a, b]).into()) } else { 0 };
        (*checksum, *sequence) = ([high, low], [a, b]);
        if *count >= needed {
            let held = self.state.held.iter_mut().filter(|held| held.0.leg == packet.leg);
            held.for_each(|held| held.1 = held.1.without_udp());
        }
        *count >= needed
    }

    /// Drops the held packets that a later packet shows to be corrupt. It shows that if the checksum that is
    /// wrong in them is right in it, or if it is from the same leg and that checksum is not wrong in it.
    fn drop_refuted(&mut self, leg: usize, later: Integrity, step: &mut Step<'_, impl Io<Buffer = B>>) {
        for _ in 0..self.state.held.len() {
            let Some((held, integrity)) = self.state.held.pop_front() else { return };
            let refutes = |layer: usize| {
                let is_better =
                    later.bits() & RIGHT[layer] != 0 || leg == held.leg && later.bits() & WRONG[layer] == 0;
                integrity.bits() & WRONG[layer] != 0 && !self.state.evidence[layer].unfinished && is_better
            };
            if refutes(0) || refutes(1) {
                self.discard(held, step);
            } else {
                self.state.held.push_back((held, integrity));
            }
        }
    }

    fn discard(&mut self, packet: Received<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        step.counters.dropped_bad_checksum += 1;
        self.state.dropped[packet.leg] += 1;
        step.io.release(packet.datagram.buffer);
    }

    fn watch(&mut self) {
        let unproven = |layer: usize| {
            if self.state.evidence[layer].right < MIN_VALID_CHECKSUMS { RIGHT[layer] } else { 0 }
        };
        let usual = WRONG[0] | WRONG[1] | unproven(0) | unproven(1);
        self.holds = !self.state.held.is_empty();
        self.watched = if self.holds { u8::MAX } else { usual };
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        if self.holds { self.state.held.len() } else { 0 }
    }

    /// When the held packets are taken to have unfinished checksums. A pair waits for its other leg.
    pub(crate) fn deadline(&self) -> Option<Nanos> {
        let (first, integrity) = self.holds.then(|| self.state.held.front())??;
        let is_explained =
            |layer: usize| integrity.bits() & WRONG[layer] == 0 || self.state.evidence[layer].unfinished;
        let wait = match self.state.held.len() {
            _ if is_explained(0) && is_explained(1) => 0,
            MAX_HELD.. => 0,
            UNFINISHED_PACKETS.. if self.state.paired => self.state.window,
            UNFINISHED_PACKETS.. => 0,
            _ => self.state.window.max(UNFINISHED_TIMEOUT),
        };
        Some(first.arrived + wait)
    }

    /// The next held packet whose wait has ended by `now`.
    pub(crate) fn release(&mut self, now: Nanos) -> Option<Received<B>> {
        self.deadline().filter(|&deadline| deadline <= now)?;
        let (packet, integrity) = self.state.held.pop_front()?;
        for (layer, evidence) in self.state.evidence.iter_mut().enumerate() {
            evidence.unfinished |= integrity.bits() & WRONG[layer] != 0;
        }
        self.watch();
        Some(packet)
    }
}
