//! Packet buffers, and how they are taken from a pool.

use std::mem::ManuallyDrop;
use std::ops::Range;
use std::ptr::NonNull;
use std::slice;

use dpdk_sys as sys;

use crate::{Pool, Stamp};

const HEADROOM: usize = sys::XS_HEADROOM as usize;
const IPV4_HEADER_LEN: u64 = 20;

/// The only owner of a packet buffer, which returns to its pool when dropped. The later segments of a chain may
/// be [shared](Self::share), and can only be read.
///
/// Fields are reached at the offsets that the C compiler found, so no access costs a call.
#[repr(transparent)]
pub struct Mbuf(NonNull<sys::rte_mbuf>);

// SAFETY: an mbuf has one owner, and pools accept it back from any thread.
unsafe impl Send for Mbuf {}

/// Reads a field. The shim asserts each field's width.
macro_rules! get {
    ($mbuf:expr, $offset:ident, $type:ty) => {{
        let mbuf = $mbuf.0;
        // SAFETY: the mbuf is live, and holds a field of this type at this offset.
        unsafe { mbuf.byte_add(sys::$offset as usize).cast::<$type>().read() }
    }};
}

macro_rules! set {
    ($mbuf:expr, $offset:ident, $type:ty, $value:expr) => {{
        let (mbuf, value): (_, $type) = ($mbuf.0, $value);
        // SAFETY: the mbuf is live and ours alone, and holds a field of this type at this offset.
        unsafe { mbuf.byte_add(sys::$offset as usize).cast::<$type>().write(value) }
    }};
}

impl Mbuf {
    /// The packet's bytes. For a chained packet, these are only the first segment's.
    #[inline]
    pub fn frame(&self) -> &[u8] {
        let buffer = get!(self, XS_MBUF_BUF_ADDR, *const u8);
        let start = usize::from(get!(self, XS_MBUF_DATA_OFF, u16));
        let len = usize::from(get!(self, XS_MBUF_DATA_LEN, u16));
        // SAFETY: drivers and the methods here keep the data within the buffer, which is mapped memory.
        unsafe { slice::from_raw_parts(buffer.add(start), len) }
    }

    /// The buffer after DPDK's headroom, whatever it holds.
    #[inline]
    pub fn room(&mut self) -> &mut [u8] {
        let buffer = get!(self, XS_MBUF_BUF_ADDR, *mut u8);
        let len = usize::from(get!(self, XS_MBUF_BUF_LEN, u16)).saturating_sub(HEADROOM);
        // SAFETY: the range is within the buffer, and a first segment is never shared.
        unsafe { slice::from_raw_parts_mut(buffer.wrapping_add(HEADROOM), len) }
    }

    /// Makes a range of the [room](Self::room) the frame to send, with no offloads.
    #[inline]
    pub fn set_frame(&mut self, range: Range<usize>) {
        self.rewind();
        self.compose(|_| range);
    }

    /// The buffer from the start of the frame on, whatever it holds.
    #[inline(always)]
    pub fn frame_onwards(&mut self) -> &mut [u8] {
        let buffer = get!(self, XS_MBUF_BUF_ADDR, *mut u8);
        let start = usize::from(get!(self, XS_MBUF_DATA_OFF, u16));
        let len = usize::from(get!(self, XS_MBUF_BUF_LEN, u16)) - start;
        // SAFETY: the frame starts within the buffer, and a first segment is never shared.
        unsafe { slice::from_raw_parts_mut(buffer.add(start), len) }
    }

    /// Makes the frame an empty one at the start of the room.
    #[inline(always)]
    pub fn rewind(&mut self) {
        self.empty_at(get!(self, XS_MBUF_BUF_LEN, u16).min(HEADROOM as u16));
    }

    #[inline(always)]
    fn empty_at(&mut self, start: u16) {
        set!(self, XS_MBUF_DATA_OFF, u16, start);
        set!(self, XS_MBUF_DATA_LEN, u16, 0);
        set!(self, XS_MBUF_PKT_LEN, u32, 0);
    }

    /// Empties the frame, and moves its start so that at least `room` bytes lie
    /// [onwards](Self::frame_onwards).
    ///
    /// The range `kept` of the old frame ends up `offset` bytes after the new start. Those bytes are copied
    /// only if there is too little space around them. Returns false, and changes nothing, if the buffer is
    /// too small.
    #[inline(always)]
    pub fn reframe(&mut self, kept: Range<usize>, offset: usize, room: usize) -> bool {
        let len = self.frame()[kept.clone()].len();
        let from = usize::from(get!(self, XS_MBUF_DATA_OFF, u16)) + kept.start;
        let Some(latest) = usize::from(get!(self, XS_MBUF_BUF_LEN, u16)).checked_sub(room) else {
            return false;
        };
        if offset.saturating_add(len) > room {
            return false;
        }
        let stays = from.wrapping_sub(offset) <= latest;
        let start = if stays { from - offset } else { HEADROOM.min(latest) };
        self.empty_at(start as u16);
        if !stays {
            let buffer = get!(self, XS_MBUF_BUF_ADDR, *mut u8);
            // SAFETY: the source is in the old frame, and the destination within `room` bytes that fit the buffer.
            unsafe { buffer.add(from).copy_to(buffer.add(start + offset), len) };
        }
        true
    }

    /// Calls `write` on [`frame_onwards`](Self::frame_onwards). The range that it returns becomes the frame
    /// to send, with no offloads.
    #[inline(always)]
    pub fn compose(&mut self, write: impl FnOnce(&mut [u8]) -> Range<usize>) {
        let start = get!(self, XS_MBUF_DATA_OFF, u16);
        let bytes = self.frame_onwards();
        let range = write(bytes);
        let len = bytes[range.clone()].len();
        set!(self, XS_MBUF_DATA_OFF, u16, start + range.start as u16);
        set!(self, XS_MBUF_DATA_LEN, u16, len as u16);
        set!(self, XS_MBUF_PKT_LEN, u32, len as u32);
        set!(self, XS_MBUF_OL_FLAGS, u64, get!(self, XS_MBUF_OL_FLAGS, u64) & sys::XS_BORROWED_BUFFER);
    }

    /// Asks the port for the checksums of a UDP packet in IPv4 without options.
    #[inline]
    pub fn offload_checksums(&mut self, ethernet_len: u8) {
        let lengths =
            u64::from(ethernet_len) << sys::XS_L2_LEN_SHIFT | IPV4_HEADER_LEN << sys::XS_L3_LEN_SHIFT;
        set!(self, XS_MBUF_TX_OFFLOAD, u64, lengths);
        set!(self, XS_MBUF_OL_FLAGS, u64, get!(self, XS_MBUF_OL_FLAGS, u64) | sys::XS_TX_CHECKSUMS);
    }

    /// Whether the NIC has verified the IPv4 and UDP checksums of a received packet, and found both good.
    #[inline(always)]
    pub fn has_good_checksums(&self) -> bool {
        get!(self, XS_MBUF_OL_FLAGS, u64) & sys::XS_RX_CHECKSUMS == sys::XS_RX_CHECKSUMS_GOOD
    }

    /// Sets a time on the NIC's clock, and its flag. Call this after [`set_frame`](Self::set_frame), which
    /// clears the flag.
    #[inline]
    pub fn set_stamp(&mut self, stamp: Stamp, time: u64) {
        // SAFETY: the mbuf is ours alone, and DPDK reserved an aligned u64 at this offset of every mbuf.
        unsafe { self.0.byte_add(stamp.offset).cast::<u64>().write(time) };
        set!(self, XS_MBUF_OL_FLAGS, u64, get!(self, XS_MBUF_OL_FLAGS, u64) | stamp.flag);
    }

    /// The time on the NIC's clock, if the packet has the flag of `stamp`.
    #[inline]
    pub fn stamp(&self, stamp: Stamp) -> Option<u64> {
        let flagged = get!(self, XS_MBUF_OL_FLAGS, u64) & stamp.flag != 0;
        // SAFETY: the mbuf is live, and DPDK reserved an aligned u64 at this offset of every mbuf.
        flagged.then(|| unsafe { self.0.byte_add(stamp.offset).cast::<u64>().read() })
    }

    /// Whether the packet is spread over more than one buffer.
    #[inline]
    pub fn is_chained(&self) -> bool {
        get!(self, XS_MBUF_NB_SEGS, u16) != 1
    }

    /// The length of the packet over all its segments.
    pub fn packet_len(&self) -> usize {
        get!(self, XS_MBUF_PKT_LEN, u32) as usize
    }

    /// The bytes of each segment in turn.
    pub fn segments(&self) -> impl Iterator<Item = &[u8]> {
        // These handles own nothing, so they must not free their segments.
        let segment = |pointer| NonNull::new(pointer).map(|pointer| ManuallyDrop::new(Self(pointer)));
        let next = move |last: &ManuallyDrop<Self>| segment(get!(last, XS_MBUF_NEXT, *mut sys::rte_mbuf));
        std::iter::successors(segment(self.0.as_ptr()), next).map(|segment| {
            // SAFETY: `self` keeps all its segments alive, and nothing writes to them while it is borrowed.
            unsafe { &*std::ptr::from_ref(segment.frame()) }
        })
    }

    /// Makes this frame the second segment of `packets` packets to come, without copying it.
    ///
    /// # Panics
    ///
    /// Panics if this packet is a chain or is shared already, or if `packets` is 0.
    #[inline(always)]
    pub fn share(self, packets: u16) -> SharedSegment {
        assert!(packets > 0 && !self.is_chained() && get!(self, XS_MBUF_REFCNT, u16) == 1);
        set!(self, XS_MBUF_REFCNT, u16, packets);
        SharedSegment { len: self.frame().len(), references: packets, segment: ManuallyDrop::new(self).0 }
    }

    /// The pool that the first segment is from.
    pub fn pool(&self) -> Option<Pool> {
        Pool::from_ptr(get!(self, XS_MBUF_POOL, *mut sys::rte_mempool))
    }

    /// Copies a chained packet into one buffer of `pool`, if one is free and large enough.
    pub fn gathered(&self, pool: Pool) -> Option<Self> {
        let mut whole = pool.allocate()?;
        let room = whole.room().get_mut(..self.packet_len())?;
        // SAFETY: the mbuf is live, and `room` is as long as its packet.
        unsafe { sys::xs_gather(self.0.as_ptr(), room.as_mut_ptr()) }.then(|| {
            whole.set_frame(0..self.packet_len());
            whole
        })
    }

    /// Starts loading the cache lines that hold the packet's headers.
    #[inline]
    pub fn prefetch(&self) {
        [0, 64].into_iter().for_each(|line| prefetch(self.frame().as_ptr().wrapping_add(line)));
    }

    /// Starts loading the mbuf's own fields, without reading them. They say where the frame starts, so
    /// [`prefetch`](Self::prefetch) can follow once they have come.
    #[inline]
    pub fn prefetch_fields(&self) {
        prefetch(self.0.as_ptr().cast());
    }

    /// Whether this is as good as a fresh buffer from `pool`.
    #[inline]
    pub(crate) fn is_reusable_as(&self, pool: Pool) -> bool {
        get!(self, XS_MBUF_POOL, *mut sys::rte_mempool) == pool.as_ptr()
            && !self.is_chained()
            && get!(self, XS_MBUF_REFCNT, u16) == 1
            && get!(self, XS_MBUF_OL_FLAGS, u64) & sys::XS_BORROWED_BUFFER == 0
    }
}

/// A buffer that is to end several packets. It returns to its pool once this and all those packets are dropped.
pub struct SharedSegment {
    segment: NonNull<sys::rte_mbuf>,
    len: usize,
    /// The references that no packet has been given yet.
    references: u16,
}

impl SharedSegment {
    /// Appends the segment to `head`.
    ///
    /// # Panics
    ///
    /// Panics if `head` is a chain, or if all the packets that [`Mbuf::share`] was told of have been made.
    #[inline(always)]
    pub fn append_to(&mut self, head: &mut Mbuf) {
        assert!(self.references > 0 && !head.is_chained());
        self.references -= 1;
        set!(head, XS_MBUF_NEXT, *mut sys::rte_mbuf, self.segment.as_ptr());
        set!(head, XS_MBUF_NB_SEGS, u16, 2);
        set!(head, XS_MBUF_PKT_LEN, u32, (head.frame().len() + self.len) as u32);
    }
}

impl Drop for SharedSegment {
    #[inline(always)]
    fn drop(&mut self) {
        for _ in 0..self.references {
            // SAFETY: each call gives up one reference, and this many are still ours.
            unsafe { sys::xs_free(self.segment.as_ptr()) }
        }
    }
}

impl Pool {
    /// Takes one buffer with an empty frame, or returns `None` if the pool is empty.
    pub fn allocate(self) -> Option<Mbuf> {
        let mut mbuf: Option<Mbuf> = None;
        // SAFETY: `Option<Mbuf>` is a nullable pointer, which is written only on success.
        unsafe { sys::xs_alloc_bulk(self.as_ptr(), (&raw mut mbuf).cast(), 1) };
        mbuf
    }

    /// Copies `frame` into a new packet. Returns `None` if no buffer is free, or the frame does not fit.
    pub fn copy_of(self, frame: &[u8]) -> Option<Mbuf> {
        let mut packet = self.allocate()?;
        packet.room().get_mut(..frame.len())?.copy_from_slice(frame);
        packet.set_frame(0..frame.len());
        Some(packet)
    }

    /// Appends `count` buffers, or none if the pool or the vector's capacity is short.
    pub(crate) fn allocate_bulk(self, into: &mut Vec<Mbuf>, count: usize) {
        let Some(spare) = into.spare_capacity_mut().get_mut(..count) else { return };
        // SAFETY: `Mbuf` is a pointer; on success DPDK has written `count` of them to the spare capacity.
        unsafe {
            if sys::xs_alloc_bulk(self.as_ptr(), spare.as_mut_ptr().cast(), count as u32) == 0 {
                into.set_len(into.len() + count);
            }
        }
    }
}

/// Starts loading a cache line. The address need not be valid.
#[inline(always)]
pub fn prefetch(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast())
    }
}

impl Drop for Mbuf {
    fn drop(&mut self) {
        // SAFETY: the mbuf is ours, and is not used again.
        unsafe { sys::xs_free(self.0.as_ptr()) }
    }
}

/// Forgets the first `count` packets, whose ownership has passed to DPDK.
///
/// # Safety
/// `count` must not exceed the length.
#[inline]
pub(crate) unsafe fn forget_front(packets: &mut Vec<Mbuf>, count: usize) {
    let rest = packets.len() - count;
    // SAFETY: both ranges are within the vector, and the new length covers only the moved packets.
    unsafe {
        let start = packets.as_mut_ptr();
        start.copy_from(start.add(count), rest);
        packets.set_len(rest);
    }
}
