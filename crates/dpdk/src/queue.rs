//! The receive and transmit queues of a started device.

use std::sync::Arc;

use dpdk_sys as sys;

use crate::mbuf::forget_front;
use crate::{Device, Mbuf};

pub(crate) struct Queue {
    pub(crate) port: u16,
    pub(crate) index: u16,
    pub(crate) _device: Arc<Device>,
}

/// The only handle to one receive queue. It keeps its device open.
pub struct RxQueue(pub(crate) Queue);

impl RxQueue {
    /// Appends what has arrived, up to the vector's capacity, and returns how many.
    #[inline]
    pub fn receive(&mut self, packets: &mut Vec<Mbuf>) -> usize {
        let spare = packets.spare_capacity_mut();
        let most = spare.len().min(u16::MAX.into()) as u16;
        // SAFETY: the queue is started and ours alone; the driver writes `count` mbufs, now ours.
        unsafe {
            let count = sys::xs_rx_burst(self.0.port, self.0.index, spare.as_mut_ptr().cast(), most).into();
            packets.set_len(packets.len() + count);
            count
        }
    }
}

/// The only handle to one transmit queue. It keeps its device open.
pub struct TxQueue(pub(crate) Queue);

impl TxQueue {
    /// Removes as many packets from the front as the port takes, up to `most`, and returns how many.
    #[inline]
    pub fn transmit(&mut self, packets: &mut Vec<Mbuf>, most: usize) -> usize {
        /// Some drivers put an array of the burst's size on the stack.
        const BURST: usize = 64;
        let (most, mut taken) = (most.min(packets.len()), 0);
        for burst in packets[..most].chunks_mut(BURST) {
            // SAFETY: the queue is started and ours alone, and the burst holds this many mbufs.
            let count = usize::from(unsafe {
                sys::xs_tx_burst(self.0.port, self.0.index, burst.as_mut_ptr().cast(), burst.len() as u16)
            });
            taken += count;
            if count < burst.len() {
                break;
            }
        }
        if taken > 0 {
            // SAFETY: the driver took exactly these packets, which were all in the vector.
            unsafe { forget_front(packets, taken) };
        }
        taken
    }
}
