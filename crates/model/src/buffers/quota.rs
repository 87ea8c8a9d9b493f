//! Admits streams to a worker's pool, and divides the pool among them.

use config::{MAX_STREAMS, Stream};
use engine::{Mode, Pacing, Settings};

use super::guarantee::{Holding, PICTURE_8K_BUFFERS, RATE_8K, full_share, guarantee, held, two_pictures};
use crate::error::AdmissionError;
use crate::load::{RATE_HD, WorkerLoads};
use crate::report::WorkerReport;

/// A stream whose guarantee is at most this is never refused, since it can run on the shared buffers.
const SMALL_GUARANTEE: usize = 256;

/// The part of a worker's pool that is for its streams. Its size is fixed at start-up.
#[derive(Clone, Copy, Debug)]
pub struct BufferQuota {
    pub(super) total: usize,
    /// Never guaranteed to any stream, so that a large picture always finds room.
    pub(super) always_shared: usize,
    /// By how much the guarantees may exceed the quota. This is 0 unless memory was short at start-up.
    pub(super) overdraft: usize,
}

/// How a worker's buffers are divided.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Allocation {
    /// For each stream, the buffers that it can always hold.
    pub shares: Vec<usize>,
    /// The buffers that any stream may borrow.
    pub shared: usize,
}

/// Takes buffers from `left` for each of `wanted`. If there are too few, each gets the same fraction.
fn grant(left: &mut usize, wanted: impl Iterator<Item = usize> + Clone) -> Vec<usize> {
    let total: usize = wanted.clone().sum();
    let granted = total.min(*left);
    *left -= granted;
    wanted.map(|wanted| wanted * granted / total.max(1)).collect()
}

fn if_large(guarantee: usize) -> usize {
    if guarantee > SMALL_GUARANTEE { guarantee } else { 0 }
}

impl BufferQuota {
    /// The most buffers that can be guaranteed, to all streams together.
    pub fn limit(&self) -> usize {
        self.total - self.always_shared
    }

    /// Checks that the guarantees of `streams` fit. An error has the index of the first stream that does not.
    pub fn admit(&self, streams: &[Holding]) -> Result<(), (usize, AdmissionError)> {
        let (mut all, mut large) = (0, 0);
        for (index, needed) in streams.iter().map(guarantee).enumerate() {
            large += if_large(needed);
            if large > self.limit() + self.overdraft {
                return Err((
                    index,
                    AdmissionError::NoBuffers { needed, free: self.limit().saturating_sub(all) },
                ));
            }
            all += needed;
        }
        Ok(())
    }

    /// Divides the buffers among a worker's streams. Large guarantees are served first, and then small ones. Next, a
    /// second 8K picture is left shared. What remains raises each stream towards a full share.
    pub fn allocate(&self, streams: &[Holding]) -> Allocation {
        let (guarantees, mut left) = (Vec::from_iter(streams.iter().map(guarantee)), self.limit());
        let each = || guarantees.iter().copied();
        let large = grant(&mut left, each().map(if_large));
        let small = grant(&mut left, each().map(|guarantee| guarantee - if_large(guarantee)));
        left = left.saturating_sub(PICTURE_8K_BUFFERS);
        let spare =
            grant(&mut left, each().map(|guarantee| full_share(streams.len()).saturating_sub(guarantee)));
        let shares: Vec<_> =
            (0..streams.len()).map(|index| large[index] + small[index] + spare[index]).collect();
        Allocation { shared: self.total - shares.iter().sum::<usize>(), shares }
    }

    /// The most buffers that a stream may hold, with those that it borrows.
    pub fn cap(&self, stream: &Holding) -> usize {
        stream.settings.cap.max(two_pictures(stream) + held(stream, RATE_8K)).min(self.total)
    }
}

/// Fills in how full each worker's quota is, and how many more streams fit. `workers` has the worker of each of
/// `streams`, and `quotas` and `reports` have one item for each worker.
pub fn report_capacity(
    quotas: &[BufferQuota],
    streams: &[Stream],
    workers: &[usize],
    reports: &mut [WorkerReport],
) {
    let mut loads = WorkerLoads::new(quotas.len(), streams);
    reports.iter_mut().for_each(|report| report.mbufs_guaranteed = 0);
    for (stream, &worker) in streams.iter().zip(workers) {
        loads.add(worker, stream);
        reports[worker].mbufs_guaranteed += guarantee(&stream.into());
    }
    for (report, quota) in reports.iter_mut().zip(quotas) {
        (report.mbufs_free, report.more_streams) = (quota.limit().saturating_sub(report.mbufs_guaranteed), 0);
    }
    // New streams go to workers by load, so the first worker to fill up ends the count.
    let needed = guarantee(&Settings { pacing: Pacing::Narrow, ..Settings::new(Mode::Slice, 1) }.into());
    for _ in streams.len()..MAX_STREAMS {
        let worker = loads.least_loaded();
        if (reports[worker].more_streams + 1) * needed > reports[worker].mbufs_free {
            break;
        }
        reports[worker].more_streams += 1;
        loads.add_rate(worker, RATE_HD);
    }
}
