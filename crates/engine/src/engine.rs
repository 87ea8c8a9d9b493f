//! The streams of one worker: their timers, their merged departures and their shares of its buffers.

use wire::Integrity;

use crate::io::prefetch_lines;
use crate::predictor::DeparturePredictor;
use crate::step::Step;
use crate::stream::Stages;
use crate::timers::Timers;
use crate::{
    Buffer, Datagram, Io, MAX_STREAMS, Nanos, Protection, SideFlow, Source, Status, Stream, StreamId,
};

/// Up to this many streams stay in the cache without being prefetched.
const MAX_CACHED_STREAMS: usize = 32;

/// The streams of one worker. It runs their timers, merges their departures and limits their buffers.
pub struct Engine<B> {
    streams: Vec<Option<Box<Stream<B>>>>,
    timeouts: Timers,
    departures: Timers,
    predictor: DeparturePredictor,
    /// The buffers that streams may borrow beyond their shares, and the number that they have borrowed.
    reserve: usize,
    borrowed: usize,
    /// A stream whose pacer has more than half of its limit of pictures waiting.
    crowded: Option<StreamId>,
    last_departure: Nanos,
    tai_offset: i64,
}

impl<B: Buffer> Engine<B> {
    /// Makes an engine without streams. Its streams may together borrow `reserve` buffers beyond their
    /// shares.
    pub fn new(reserve: usize) -> Self {
        Self {
            streams: Vec::with_capacity(MAX_STREAMS),
            timeouts: Timers::new(),
            departures: Timers::new(),
            predictor: DeparturePredictor::new(),
            reserve,
            borrowed: 0,
            crowded: None,
            last_departure: 0,
            tai_offset: 0,
        }
    }

    /// Adds a stream, and returns the lowest free identifier for it.
    ///
    /// # Panics
    ///
    /// Panics if the engine has [`MAX_STREAMS`] streams already.
    pub fn add(&mut self, stream: Box<Stream<B>>) -> StreamId {
        let index = self.streams.iter().position(Option::is_none).unwrap_or(self.streams.len());
        assert!(index < MAX_STREAMS, "the caller keeps to the limit on streams");
        if index == self.streams.len() {
            self.streams.push(None);
        }
        self.streams[index] = Some(stream);
        StreamId(index as u16)
    }

    /// Removes a stream and returns it with the packets that it holds, so that it can be freed off the packet
    /// path.
    pub fn remove(&mut self, id: StreamId) -> Option<Box<Stream<B>>> {
        let stream = self.streams.get_mut(id.index())?.take()?;
        self.borrowed -= stream.borrowed as usize;
        self.crowded.take_if(|crowded| *crowded == id);
        self.timeouts.set(id, None);
        self.departures.set(id, None);
        Some(stream)
    }

    /// Replaces the stream `id` with `stream`, which continues its counters and output numbering. Returns the
    /// old stream with the packets that it holds, or `stream` itself if there is no stream `id`.
    pub fn replace(
        &mut self,
        id: StreamId,
        mut stream: Box<Stream<B>>,
        io: &mut impl Io<Buffer = B>,
    ) -> Option<Box<Stream<B>>> {
        self.visit(id, self.last_departure, io, |stages, step| stages.break_off(step));
        let Some(mut old) = self.remove(id) else { return Some(stream) };
        stream.inherit_from(&mut old);
        self.streams[id.index()] = Some(stream);
        self.review(id, self.last_departure, io);
        Some(old)
    }

    /// Gives a stream another protection, which continues what it has in common with the old one. The old one is left
    /// in `protection` with the packets that it holds, so that it can be freed off the packet path.
    pub fn protect(&mut self, id: StreamId, protection: &mut Protection<B>, io: &mut impl Io<Buffer = B>) {
        let Some(Some(stream)) = self.streams.get_mut(id.index()) else { return };
        stream.swap_protection(protection);
        self.review(id, self.last_departure, io);
    }

    /// Chooses the source of a stream that has a backup. It goes on air at the next frame at which it is up, and stays
    /// there until it fails. With `None`, the stream chooses by itself again.
    pub fn select_source(&mut self, id: StreamId, source: Option<Source>) {
        if let Some(Some(stream)) = self.streams.get_mut(id.index()) {
            stream.stages.select_source(source);
        }
    }

    /// Gives a stream's output this payload type from now on.
    pub fn set_payload_type(&mut self, id: StreamId, payload_type: u8) {
        if let Some(Some(stream)) = self.streams.get_mut(id.index()) {
            stream.set_payload_type(payload_type & 0x7F);
        }
    }

    /// Changes how many buffers the streams may borrow together.
    pub fn set_reserve(&mut self, reserve: usize) {
        self.reserve = reserve;
    }

    /// Changes how many buffers a stream can always hold. What it holds beyond them counts as borrowed.
    pub fn set_share(&mut self, id: StreamId, share: usize) {
        let Some(Some(stream)) = self.streams.get_mut(id.index()) else { return };
        stream.share = share.min(stream.cap);
        let borrowed = stream.held().saturating_sub(stream.share);
        self.borrowed = self.borrowed - stream.borrowed as usize + borrowed;
        stream.borrowed = borrowed as u32;
    }

    /// Sets how many nanoseconds TAI is ahead of the engine's clock. Pacing needs this to follow a sender
    /// that is locked to PTP.
    pub fn set_tai_offset(&mut self, offset: i64) {
        self.tai_offset = offset;
    }

    /// Returns whether the engine has so many streams that prefetching them is worth its cost.
    #[inline(always)]
    pub fn needs_prefetching(&self) -> bool {
        self.streams.len() > MAX_CACHED_STREAMS
    }

    /// Hints that a stream will soon receive a packet. With many streams, a stream's state has usually left
    /// the cache. Hinting for a whole burst first lets the loads overlap.
    #[inline(always)]
    pub fn prefetch<I: Io<Buffer = B>>(&self, id: StreamId) {
        if let Some(Some(stream)) = self.streams.get(id.index()) {
            stream.prefetch::<I>();
        }
    }

    /// Prefetches what the stream's fields point to. Call it some time after [`prefetch`](Self::prefetch),
    /// which loads those fields.
    #[inline(always)]
    pub fn prefetch_further<I: Io<Buffer = B>>(&self, id: StreamId, leg: usize) {
        if let Some(Some(stream)) = self.streams.get(id.index()) {
            stream.prefetch_further::<I>(leg);
        }
    }

    /// Prefetches the part of the stream's frame buffer that its next packet will fill. Call it some time after
    /// [`prefetch_further`](Self::prefetch_further), which loads that buffer's address. Only pacing needs
    /// this, since without it a buffer is used again before it can leave the cache.
    #[inline(always)]
    pub fn prefetch_frame_buffer<I: Io<Buffer = B>>(&mut self, id: StreamId, leg: usize) {
        if let Some(Some(stream)) = self.streams.get_mut(id.index()) {
            stream.prefetch_frame_buffer::<I>(leg);
        }
    }

    /// Works as [`receive_checked`](Self::receive_checked), for a datagram whose checksums are unknown.
    #[inline(always)]
    pub fn receive(
        &mut self,
        id: StreamId,
        leg: usize,
        datagram: Datagram<B>,
        now: Nanos,
        io: &mut impl Io<Buffer = B>,
    ) {
        self.receive_checked(id, leg, datagram, Integrity::UNCHECKED, now, io);
    }

    /// Takes a datagram and the result of checking its checksums. Unpaced output goes to `io` before this
    /// returns.
    #[inline(always)]
    pub fn receive_checked(
        &mut self,
        id: StreamId,
        leg: usize,
        datagram: Datagram<B>,
        integrity: Integrity,
        now: Nanos,
        io: &mut impl Io<Buffer = B>,
    ) {
        let Some(Some(stream)) = self.streams.get_mut(id.index()) else { return };
        let Stream { stages, counters, protect, holding, receives_aside, share, .. } = &mut **stream;
        let mut step = Step::new(io, counters, protect, id, now, self.tai_offset, *holding);
        if *receives_aside {
            crate::rarely();
            let Datagram { buffer, payload, source } = datagram;
            step.aside(|step| stages.receive_aside(leg, buffer, payload, source, integrity, step));
        } else {
            stages.receive(leg, datagram, integrity, &mut step);
        }
        if step.holding && !(step.routine && stages.paced() <= *share) {
            *holding = true;
            self.review(id, now, io);
        }
    }

    /// Works as [`receive_checked`](Self::receive_checked), for parity or RTCP of a protected stream.
    #[inline(never)]
    pub fn receive_beside(
        &mut self,
        id: StreamId,
        flow: SideFlow,
        datagram: Datagram<B>,
        integrity: Integrity,
        now: Nanos,
        io: &mut impl Io<Buffer = B>,
    ) {
        let Some(Some(stream)) = self.streams.get_mut(id.index()) else { return };
        let Stream { stages, counters, protect, .. } = &mut **stream;
        let mut step = Step::new(io, counters, protect, id, now, self.tai_offset, true);
        stages.receive_beside(flow, datagram, integrity, &mut step);
        if !step.routine {
            self.review(id, now, io);
        }
    }

    /// Brings a stream's budget and timers up to date.
    #[inline(never)]
    fn review(&mut self, id: StreamId, now: Nanos, io: &mut impl Io<Buffer = B>) {
        self.visit(id, now, io, |_, _| {});
    }

    /// Ends the waits that have run out, and sends the packets that are due.
    #[inline]
    pub fn advance(&mut self, now: Nanos, io: &mut impl Io<Buffer = B>) {
        self.expire(now, io);
        self.depart(now, now..=now, io);
    }

    /// Ends the waits that have run out.
    #[inline]
    pub fn expire(&mut self, now: Nanos, io: &mut impl Io<Buffer = B>) {
        while let Some((_, id)) = self.timeouts.earliest().filter(|timeout| timeout.0 <= now) {
            self.visit(id, now, io, |stages, step| {
                let has_protect = step.with_protect(|protect, context| protect.expire(context)).is_some();
                // Each resend has a timeout, which should not take the input off its fast path.
                if !has_protect || stages.deadline().is_some_and(|deadline| deadline <= now) {
                    stages.expire(step);
                }
            });
        }
    }

    /// Sends the packets that are due by the end of `span`, each with a departure inside it. Departures never
    /// decrease from one packet to the next, whichever streams they belong to, as a NIC's queue requires.
    #[inline]
    pub fn depart(
        &mut self,
        now: Nanos,
        span: std::ops::RangeInclusive<Nanos>,
        io: &mut impl Io<Buffer = B>,
    ) {
        while let Some((time, id)) = self.departures.earliest().filter(|departure| departure.0 <= *span.end())
        {
            let departure = time.max(*span.start()).max(self.last_departure);
            self.last_departure = departure;
            if self.needs_prefetching() {
                self.prefetch_departures(id, io);
            }
            let Some(Some(stream)) = self.streams.get_mut(id.index()) else { return };
            let Stream { stages, counters, protect, borrowed, .. } = &mut **stream;
            let mut step = Step::new(io, counters, protect, id, now, self.tai_offset, true);
            stages.pacer().depart(departure, &mut step);
            self.departures.set(id, stages.pacer().next_departure());
            // A departure needs a review if it may return a borrowed buffer or end the crowding, or was kept.
            if *borrowed > 0 || self.crowded == Some(id) || !step.routine {
                self.review(id, now, io);
            }
        }
    }

    /// Starts loading the streams that should send soon: first their own fields, then what those point to.
    #[inline(always)]
    fn prefetch_departures<I: Io<Buffer = B>>(&mut self, leaving: StreamId, _io: &I) {
        let (near, far) = self.predictor.turn(leaving);
        if let Some(Some(stream)) = self.streams.get_mut(far.index()) {
            prefetch_lines::<I>(&**stream, 1);
            prefetch_lines::<I>(stream.stages.pacer(), 3);
        }
        if let Some(Some(stream)) = self.streams.get_mut(near.index()) {
            stream.stages.pacer().prefetch_front::<I>();
        }
    }

    /// Returns the time at which [`advance`](Self::advance) next has something to do.
    pub fn next_event(&self) -> Option<Nanos> {
        [self.timeouts.earliest(), self.departures.earliest()]
            .into_iter()
            .flatten()
            .map(|event| event.0)
            .min()
    }

    /// Returns whether any paced packet is waiting for its time.
    pub fn has_departures(&self) -> bool {
        self.departures.earliest().is_some()
    }

    /// Returns how many of a stream's packets have been [prepared](Io::prepare), and wait for their time.
    pub fn packets_waiting(&self, id: StreamId) -> usize {
        self.streams.get(id.index()).and_then(Option::as_ref).map_or(0, |stream| stream.stages.paced())
    }

    /// Returns whether a stream has so many pictures queued that more input could force packets out early. An
    /// input that can pause, such as a file, should then do so.
    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.crowded.is_some()
    }

    /// From now on, each stream takes input only until its picture under way has ended.
    pub fn begin_stopping(&mut self) {
        self.streams.iter_mut().flatten().for_each(|stream| stream.stages.begin_stopping());
    }

    /// Returns whether any stream has begun a picture and not ended it.
    pub fn has_pictures_under_way(&self) -> bool {
        self.streams.iter().flatten().any(|stream| stream.stages.has_picture_under_way())
    }

    /// Stops waiting for input. Paced packets still leave in their time.
    pub fn end_input(&mut self, now: Nanos, io: &mut impl Io<Buffer = B>) {
        for index in 0..self.streams.len() {
            self.visit(StreamId(index as u16), now, io, |stages, step| {
                stages.end_input(step);
                step.with_protect(|protect, _| protect.stop(now));
            });
        }
    }

    /// Sends all paced packets at once, for when there is no more time.
    pub fn flush(&mut self, now: Nanos, io: &mut impl Io<Buffer = B>) {
        while let Some((_, id)) = self.departures.earliest() {
            self.visit(id, now, io, |stages, step| while stages.pacer().send_early(step) {});
        }
    }

    /// Counts a packet that was given to [`Io::send`] as dropped, because no port took it.
    pub fn not_sent(&mut self, id: StreamId, data_len: usize) {
        if let Some(Some(stream)) = self.streams.get_mut(id.index()) {
            let counters = &mut stream.counters;
            counters.packets_out = counters.packets_out.saturating_sub(1);
            counters.bytes_out = counters.bytes_out.saturating_sub(data_len as u64);
            counters.dropped_not_sent += 1;
        }
    }

    /// Returns how many of a stream's packets missed the fast path. The fast path takes the packets that come
    /// in order from the middle of a picture.
    pub fn slow_path_packets(&self, id: StreamId) -> u64 {
        self.streams
            .get(id.index())
            .and_then(Option::as_ref)
            .map_or(0, |stream| stream.stages.slow_path_packets)
    }

    /// Returns a stream's state. It is all zero for a stream that has been removed.
    pub fn status(&self, id: StreamId) -> Status {
        self.streams
            .get(id.index())
            .and_then(Option::as_ref)
            .map(|stream| stream.status())
            .unwrap_or_default()
    }

    /// Runs `work` on a stream, then brings its budget and timers up to date.
    #[inline(always)]
    fn visit<I: Io<Buffer = B>>(
        &mut self,
        id: StreamId,
        now: Nanos,
        io: &mut I,
        work: impl FnOnce(&mut Stages<B>, &mut Step<'_, I>),
    ) {
        let Some(Some(stream)) = self.streams.get_mut(id.index()) else { return };
        let has_timers = stream.has_timers();
        let Stream { stages, counters, protect, holding, share, cap, borrowed, .. } = &mut **stream;
        let mut step = Step::new(io, counters, protect, id, now, self.tai_offset, *holding);
        work(stages, &mut step);
        if !step.holding {
            return;
        }
        let count = |stages: &Stages<B>, step: &Step<'_, I>| {
            stages.held() + step.protect.as_ref().map_or(0, |protect| protect.held())
        };
        let mut held = count(stages, &step);
        if held > *share || *borrowed > 0 {
            self.borrowed -= *borrowed as usize;
            let allowed = (*cap).min(share.saturating_add(self.reserve.saturating_sub(self.borrowed)));
            while held > allowed {
                // Packets that have been sent go first, since they may never be asked for.
                let is_last_resort = stages.held() == 0;
                if step.with_protect(|it, context| it.release_buffer(is_last_resort, context.io))
                    != Some(true)
                {
                    stages.release_buffers(&mut step);
                }
                held = count(stages, &step);
            }
            *borrowed = held.saturating_sub(*share) as u32;
            self.borrowed += *borrowed as usize;
        }
        *holding = held > 0 || has_timers;
        if stages.pacer().is_crowded() {
            self.crowded = Some(id);
        } else if self.crowded == Some(id) {
            self.crowded = None;
        }
        // Paced packets have no timeout.
        let deadline = if held > stages.paced() || has_timers { stages.deadline() } else { None };
        self.timeouts
            .set(id, deadline.into_iter().chain(protect.as_ref().and_then(|it| it.deadline())).min());
        self.departures.set(id, stages.pacer().next_departure());
    }
}
