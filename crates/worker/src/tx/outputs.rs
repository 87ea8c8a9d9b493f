//! The outputs of each of a worker's streams.

use std::net::{Ipv4Addr, SocketAddrV4};

use config::MAX_STREAMS;
use engine::StreamId;
use wire::{Checksums, HeaderTemplate, Mac, Route};

use super::destination::Destination;

/// A stream with up to this many outputs has them in the table itself.
const INLINE: usize = 2;

type ByStream<T> = Box<[T; MAX_STREAMS]>;

fn by_stream<T: Clone>(item: T) -> ByStream<T> {
    Box::new(std::array::from_fn(|_| item.clone()))
}

pub(crate) struct OutputTable {
    /// The outputs as the control thread made them, each list somewhere in the heap.
    lists: ByStream<Box<[Destination]>>,
    /// What takes the place of a short list. These lie side by side, so that they seldom miss the TLB.
    inline: ByStream<[Destination; INLINE]>,
    shortcuts: ByStream<Shortcut>,
}

/// What decides whether a stream's packets can go straight to a port.
#[derive(Clone, Copy, Default)]
struct Shortcut {
    /// The port of the stream's only output, if that output is open.
    port: Option<u16>,
    /// The packets still to leave that were cut before the outputs last changed. Their headers are out of date.
    stale: u32,
}

impl OutputTable {
    pub(crate) fn new() -> Self {
        let (mac, nowhere) = (Mac::default(), SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0));
        let route = Route {
            source_mac: mac,
            destination_mac: mac,
            source: nowhere,
            destination: nowhere,
            vlan: None,
            dscp: 0,
            ttl: 0,
        };
        let unused = Destination::new(0, HeaderTemplate::new(&route), Checksums::Software, false);
        Self {
            lists: by_stream(Box::default()),
            inline: by_stream([unused.clone(), unused]),
            shortcuts: by_stream(Shortcut::default()),
        }
    }

    #[inline(always)]
    pub(crate) fn of(&self, stream: StreamId) -> &[Destination] {
        let list = &self.lists[stream.index()];
        self.inline[stream.index()].get(..list.len()).unwrap_or(list)
    }

    /// The stream's output, if it has only one.
    #[inline(always)]
    pub(crate) fn only(&self, stream: StreamId) -> Option<&Destination> {
        (self.lists[stream.index()].len() == 1).then(|| &self.inline[stream.index()][0])
    }

    pub(crate) fn of_mut(&mut self, stream: StreamId) -> &mut [Destination] {
        let list = &mut self.lists[stream.index()];
        self.inline[stream.index()].get_mut(..list.len()).unwrap_or(list)
    }

    /// Returns the stream's old list, to be freed. The outputs that stay keep their counts. `waiting` is the
    /// number of the stream's packets that wait in the engine.
    pub(crate) fn replace(
        &mut self,
        stream: StreamId,
        mut list: Box<[Destination]>,
        waiting: usize,
    ) -> Box<[Destination]> {
        for output in &mut list {
            output.dropped =
                output.former_index.and_then(|index| self.of(stream).get(index)).map_or(0, |old| old.dropped);
        }
        if let Some(inline) = self.inline[stream.index()].get_mut(..list.len()) {
            inline.clone_from_slice(&list);
        }
        let old = std::mem::replace(&mut self.lists[stream.index()], list);
        self.note_change(stream, waiting);
        old
    }

    /// Opens an output towards `mac`, or closes it. `waiting` is as in [`replace`](Self::replace).
    pub(crate) fn set_mac(&mut self, stream: StreamId, output: usize, mac: Option<Mac>, waiting: usize) {
        if let Some(output) = self.of_mut(stream).get_mut(output) {
            output.open = mac.inspect(|&mac| output.headers.set_destination_mac(mac)).is_some();
        }
        self.note_change(stream, waiting);
    }

    fn note_change(&mut self, stream: StreamId, waiting: usize) {
        let port = self.only(stream).filter(|only| only.open && !only.is_protected).map(|only| only.port);
        self.shortcuts[stream.index()] = Shortcut { port, stale: waiting as u32 };
    }

    /// Call this once for each packet that leaves the engine. Returns the packet's only port, if the headers that
    /// it was given when it was cut are still right.
    #[inline(always)]
    pub(crate) fn next_packet(&mut self, stream: StreamId) -> Option<usize> {
        let Shortcut { port, stale } = &mut self.shortcuts[stream.index()];
        if *stale > 0 {
            engine::rarely();
            *stale -= 1;
            return None;
        }
        port.map(usize::from)
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, stream: StreamId, output: usize) {
        dpdk::prefetch(std::ptr::from_ref(&self.inline[stream.index()][output]).cast());
    }
}
