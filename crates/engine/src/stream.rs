//! One stream: its stages, joined.

use wire::{PAYLOAD_HEADER, PayloadHeader, RTP_HEADER, RtpHeader};

use crate::arrival::{Arrival, Summary};
use crate::delivery::Delivery;
use crate::dialect::Dialect;
use crate::io::Step;
use crate::order::Order;
use crate::pace::Pacer;
use crate::police::Police;
use crate::{Buffer, Counters, Datagram, Io, Nanos, OneOrTwo, Settings, Status, rarely};

const MOST_DATA: usize = u16::MAX as usize - RTP_HEADER - PAYLOAD_HEADER;

pub struct Stream<B> {
    pub(crate) stages: Stages<B>,
    pub(crate) counters: Counters,
    pub(crate) holding: bool,
    pub(crate) share: usize,
    pub(crate) cap: usize,
    pub(crate) borrowed: usize,
}

pub(crate) struct Stages<B> {
    police: Option<Police>,
    dialect: Dialect,
    order: Order<B>,
    delivery: Delivery<B>,
}

impl<B: Buffer> Stream<B> {
    pub fn new(settings: &Settings) -> Box<Self> {
        Box::new(Self {
            stages: Stages {
                police: settings.max_rate.map(Police::new),
                dialect: Dialect::of(settings),
                order: Order::new(settings),
                delivery: Delivery::new(settings),
            },
            counters: Counters::default(),
            holding: false,
            share: settings.share,
            cap: settings.cap,
            borrowed: 0,
        })
    }

    pub(crate) fn succeed(&mut self, old: &Self) {
        self.counters = old.counters;
        self.stages.order.succeed(&old.stages.order);
        self.stages.delivery.unshuffle.converter.succeed(&old.stages.delivery.unshuffle.converter);
    }

    pub fn status(&self) -> Status {
        let Stages { order, delivery, .. } = &self.stages;
        let converter = &delivery.unshuffle.converter;
        let format = converter.format();
        let interlaced = format.is_some_and(|format| format.interlaced);
        Status {
            frame_buffers: 1 + u8::from(interlaced),
            counters: self.counters,
            buffers_held: self.stages.held(),
            legs: order.leg_status(),
            skew_ns: order.skew(),
            chains: OneOrTwo::new(converter.chains(), interlaced),
            format,
            input_ssrc: order.ssrc(),
            rtp: delivery.rtp_state(),
            schedule: converter.cutter.pacer.schedule(),
        }
    }
}

impl<B: Buffer> Stages<B> {
    #[inline(always)]
    pub(crate) fn receive(
        &mut self,
        leg: usize,
        datagram: Datagram<B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let leg = leg.min(1);
        step.counters.packets_in += 1;
        if self.police.as_mut().is_some_and(|police| !police.admits(leg, datagram.payload.len(), step.now)) {
            step.counters.dropped_over_rate += 1;
            return step.io.release(datagram.buffer);
        }
        if !self.dialect.is_draft() && self.take_usual(leg as u8, &datagram, step).is_some() {
            step.io.release(datagram.buffer);
        } else {
            rarely();
            self.receive_any(leg as u8, datagram, step);
        }
    }

    /// Nearly every packet is plain, in order and from the middle of a picture. The stages do the same for it
    /// here as in `receive_any`, but without making an [`Arrival`] that could be held.
    #[inline(always)]
    fn take_usual(
        &mut self,
        leg: u8,
        datagram: &Datagram<B>,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) -> Option<()> {
        let (rtp, payload) = RtpHeader::parse_plain(datagram.buffer.frame().get(datagram.payload.clone())?)?;
        let (&header, data) = payload.split_first_chunk()?;
        let packet = Summary { rtp, header, source: datagram.source, leg, arrived: step.now };
        let is_usual = (1..=MOST_DATA).contains(&data.len())
            && self.delivery.unshuffle.continues_walk(&rtp, &PayloadHeader::parse(&header)?)
            && self.order.passes_straight(&packet, &mut self.delivery, step);
        if !is_usual {
            rarely();
            let is_copy = self.order.is_second_copy(&packet, &mut self.delivery, step);
            return is_copy.then(|| step.counters.dropped_duplicate += 1);
        }
        step.counters.bytes_in += data.len() as u64;
        self.delivery.unshuffle.converter.walk_on(header, data, step);
        Some(())
    }

    #[inline(never)]
    fn receive_any(&mut self, leg: u8, datagram: Datagram<B>, step: &mut Step<'_, impl Io<Buffer = B>>) {
        match Arrival::parse(datagram, leg, self.delivery.passes_through(), step.now) {
            Ok(mut packet) => {
                if !self.dialect.admits(&mut packet) {
                    return step.discard(packet, |counters| &mut counters.dropped_other_format);
                }
                self.order.receive(packet, &mut self.delivery, step)
            }
            Err(buffer) => {
                step.counters.dropped_not_rtp += 1;
                step.io.release(buffer);
            }
        }
    }

    #[inline]
    pub(crate) fn pacer(&mut self) -> &mut Pacer<B> {
        &mut self.delivery.unshuffle.converter.cutter.pacer
    }

    #[inline(always)]
    pub(crate) fn held(&self) -> usize {
        self.order.held() + self.delivery.unshuffle.held() + self.delivery.unshuffle.converter.held()
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Nanos> {
        self.order.deadline().into_iter().chain(self.delivery.unshuffle.deadline()).min()
    }

    pub(crate) fn expire(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.order.expire(&mut self.delivery, step);
        self.delivery.unshuffle.expire(step);
    }

    pub(crate) fn end_input(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        self.order.end_input(&mut self.delivery, step);
        self.delivery.unshuffle.end_input(step);
    }

    /// Gives up the picture under way, without sending what is held.
    pub(crate) fn break_off(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        step.counters.dropped_not_sent += self.pacer().held() as u64;
        self.delivery.unshuffle.converter.end_input(step);
    }

    /// Lets go of something, harming the video as little as it can.
    #[cold]
    pub(crate) fn relieve(&mut self, step: &mut Step<'_, impl Io<Buffer = B>>) {
        if self.pacer().send_early(step) {
            return;
        }
        step.counters.buffer_limit_hits += 1;
        if !self.order.relieve(&mut self.delivery, step) && !self.delivery.unshuffle.relieve(step) {
            self.delivery.unshuffle.converter.relieve(step);
        }
    }
}
