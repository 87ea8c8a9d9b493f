//! The packets of one source, between ordering and the choice of a source.

use std::collections::VecDeque;

use super::health::{Begins, Health};
use crate::packet::Packet;
use crate::{Buffer, Counters, Settings};

/// A packet, and what ordering has said before it.
pub(crate) struct Queued<B> {
    pub(crate) packet: Packet<B>,
    pub(crate) lost: u64,
    pub(crate) follows_restart: bool,
    pub(super) begins: Begins,
}

impl<B: Buffer> Queued<B> {
    pub(super) fn is_of_new_frame(&self) -> bool {
        self.begins == Begins::Frame
            || self.begins == Begins::Picture && self.packet.header.field != wire::Field::Second
    }
}

pub(crate) struct SourceQueue<B> {
    packets: VecDeque<Queued<B>>,
    pub(super) health: Health,
    lost: u64,
    has_restarted: bool,
    pub(super) is_on_air: bool,
    /// Takes what ordering counts while the source is not on air. Its losses are then not the stream's.
    standby_counters: Counters,
}

impl<B: Buffer> SourceQueue<B> {
    pub(crate) fn new(settings: &Settings) -> Box<Self> {
        Box::new(Self {
            packets: VecDeque::with_capacity(settings.queue_capacity(usize::MAX)),
            health: Health::new(),
            lost: 0,
            has_restarted: false,
            is_on_air: true,
            standby_counters: Counters::default(),
        })
    }

    #[inline(never)]
    pub(crate) fn push(&mut self, packet: Packet<B>) {
        let (lost, follows_restart) =
            (std::mem::take(&mut self.lost), std::mem::take(&mut self.has_restarted));
        let begins = self.health.follow(&packet, lost > 0);
        self.packets.push_back(Queued { packet, lost, follows_restart, begins });
    }

    pub(crate) fn gap(&mut self, packets: u64) {
        self.lost += packets;
    }

    pub(crate) fn restart(&mut self) {
        self.has_restarted = true;
    }

    pub(crate) fn counters<'a>(&'a mut self, of_stream: &'a mut Counters) -> &'a mut Counters {
        if self.is_on_air { of_stream } else { &mut self.standby_counters }
    }

    pub(crate) fn held(&self) -> usize {
        self.packets.len()
    }

    pub(super) fn front(&self) -> Option<&Queued<B>> {
        self.packets.front()
    }

    pub(super) fn pop(&mut self) -> Option<Queued<B>> {
        let first = self.packets.pop_front();
        if self.packets.is_empty() {
            self.packets.clear(); // Starts again at the front, which is in the cache.
        }
        first
    }
}
