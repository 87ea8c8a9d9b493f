//! One stream: its stages, joined.

use std::net::Ipv4Addr;
use std::ops::Range;

use crate::arrival::Arrival;
use crate::delivery::Delivery;
use crate::dialect::Dialect;
use crate::io::{Step, prefetch_lines};
use crate::order::{HEADERS, Order, Predicted};
use crate::pace::Pacer;
use crate::police::Police;
use crate::{Buffer, Counters, Datagram, Io, Nanos, OneOrTwo, Settings, Status, rarely};

const MOST_DATA: usize = u16::MAX as usize - HEADERS;

// Here and in the stages, the fields that every packet needs come first, so that they share cache lines.
#[repr(C, align(64))]
pub struct Stream<B> {
    pub(crate) holding: bool,
    pub(crate) share: usize,
    pub(crate) borrowed: usize,
    pub(crate) counters: Counters,
    pub(crate) cap: usize,
    pub(crate) stages: Stages<B>,
}

#[repr(C, align(64))]
pub(crate) struct Stages<B> {
    police: Option<Box<Police>>,
    order: Order<B>,
    dialect: Dialect,
    delivery: Delivery<B>,
}

impl<B: Buffer> Stream<B> {
    pub fn new(settings: &Settings) -> Box<Self> {
        Box::new(Self {
            stages: Stages {
                police: settings.max_rate.map(Police::new).map(Box::new),
                dialect: Dialect::of(settings),
                order: Order::new(settings),
                delivery: Delivery::new(settings),
            },
            counters: Counters::default(),
            holding: false,
            share: settings.share.min(settings.cap),
            cap: settings.cap,
            borrowed: 0,
        })
    }

    pub(crate) fn succeed(&mut self, old: &Self) {
        self.counters = old.counters;
        self.stages.order.succeed(&old.stages.order);
        self.stages.delivery.unshuffle.converter.succeed(&old.stages.delivery.unshuffle.converter);
    }

    /// Starts loading the fields that the usual packet needs.
    #[inline(always)]
    pub(crate) fn prefetch<I: Io>(&self) {
        prefetch_lines::<I>(self, 1);
        prefetch_lines::<I>(&self.stages, 2);
        self.stages.delivery.unshuffle.converter.prefetch::<I>();
    }

    /// The same for what those fields point to.
    #[inline(always)]
    pub(crate) fn prefetch_further<I: Io>(&self, leg: usize) {
        prefetch_lines::<I>(self.stages.order.next_fingerprint(leg.min(1)), 1);
        self.stages.delivery.unshuffle.converter.cutter.prefetch_further::<I>();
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
        let Datagram { buffer, payload, source } = datagram;
        // Nearly every packet is plain, in order and from the middle of a picture. The stages do the same for
        // it here as in `receive_any`, but without making an `Arrival` that could be held.
        let data = payload.start.wrapping_add(HEADERS)..payload.end;
        if let Some(headers) = buffer.frame().get(payload.clone()).and_then(<[u8]>::first_chunk)
            && (1..=MOST_DATA).contains(&data.len())
            && let Some(predicted) = self.order.take_predicted(leg, headers, source, step.now)
        {
            if predicted == Predicted::Copy {
                step.counters.dropped_duplicate += 1;
                return step.io.release(buffer);
            }
            step.counters.bytes_in += data.len() as u64;
            let [.., a, b, c, d] = *headers;
            if !self.delivery.unshuffle.converter.walk_on([a, b, c, d], buffer, data, step) {
                self.order.predict_no_walk();
            }
        } else {
            rarely();
            step.aside(|step| self.receive_any(leg, buffer, payload, source, step));
        }
    }

    /// Takes a datagram in parts, which the usual packet can then keep in registers.
    #[inline(never)]
    fn receive_any(
        &mut self,
        leg: usize,
        buffer: B,
        payload: Range<usize>,
        source: Ipv4Addr,
        step: &mut Step<'_, impl Io<Buffer = B>>,
    ) {
        let is_opaque = self.delivery.passes_through();
        match Arrival::parse(Datagram { buffer, payload, source }, leg as u8, is_opaque, step.now) {
            Ok(mut packet) => {
                if !self.dialect.admits(&mut packet) {
                    return step.discard(packet, |counters| &mut counters.dropped_other_format);
                }
                let (rtp, header) = (packet.rtp, packet.header);
                self.order.receive(packet, &mut self.delivery, step);
                if !is_opaque && !self.dialect.is_draft() {
                    self.order.predict(leg, rtp, header, &self.delivery);
                }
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
        self.order.settle();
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
