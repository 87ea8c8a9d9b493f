//! Why a test signal could not be made, or did not come back.

use crate::checker::Verdict;

/// Why a demo, a benchmark, a self-test or a test port failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The benchmark's key could not be written to a temporary folder.
    #[error(transparent)]
    Key(#[from] srtp::KeyError),
    /// The SSRCs of the benchmark's key could not be recorded there.
    #[error(transparent)]
    Ledger(#[from] srtp::LedgerError),
    /// The benchmark's output did not have all of its parity, or its input's parity was not taken.
    #[error("the parity was not made or not read")]
    NoParity,
    /// The configuration that was made from the arguments is invalid.
    #[error(transparent)]
    Config(#[from] config::Error),
    /// The ports or workers did not start.
    #[error(transparent)]
    Setup(#[from] worker::SetupError),
    /// A worker failed.
    #[error(transparent)]
    Worker(#[from] worker::WorkerError),
    /// The gateway refused a change of its streams.
    #[error(transparent)]
    Change(model::ChangeError),
    /// The gateway made no recording.
    #[error(transparent)]
    Record(model::RecordError),
    /// A signal ended the test early.
    #[error("the test was interrupted")]
    Interrupted,
    /// The calling thread could not be moved to its core.
    #[error("{0}")]
    Affinity(std::io::Error),
    /// A port has no idle queue for the test signal.
    #[error("the port has no queue")]
    NoQueue,
    /// The link did not come up.
    #[error("the link is down; check the cable")]
    LinkDown,
    /// The port has stopped taking packets.
    #[error("the port takes no packets; is the other end running?")]
    PortBlocked,
    /// The picture with this number was sent, and not received.
    #[error("picture {0} did not come back")]
    PictureMissing(u64),
    /// What was received differs from what was sent.
    #[error("the output is wrong: {0:?}")]
    WrongOutput(Verdict),
    /// Buffers were still out of their pool after the ports had closed.
    #[error("some buffers did not return to their pool")]
    BuffersLeaked,
}
