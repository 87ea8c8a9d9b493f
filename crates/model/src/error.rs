//! Why a running gateway refuses a request.

use config::MAX_STREAMS;
use engine::Source;

/// Why a change was refused. Nothing has changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ChangeError {
    /// One stream cannot be carried.
    #[error("stream `{name}`: {reason}")]
    Stream {
        /// The stream's name.
        name: String,
        /// What the gateway lacks for it.
        reason: AdmissionError,
    },
    /// The new configuration differs in a table other than the streams.
    #[error("only streams can change while it runs")]
    NeedsRestart,
    /// The new configuration has more than [`MAX_STREAMS`] streams.
    #[error("a gateway carries at most {MAX_STREAMS} streams")]
    TooManyStreams,
    /// A worker no longer takes commands.
    #[error("a worker has stalled, and takes no change")]
    WorkerStalled,
    /// The gateway is shutting down.
    #[error("the gateway is stopping")]
    Stopping,
}

/// What a running gateway lacks for one stream.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AdmissionError {
    /// The RX queues of the named port are in use outside the gateway, as in the demo.
    #[error("port `{0}`: it is not for input")]
    PortCannotReceive(String),
    /// The TX queues of the named port are in use outside the gateway, as in the demo.
    #[error("port `{0}`: it is not for output")]
    PortCannotSend(String),
    /// The stream's packets are longer than a port's MTU.
    #[error("port `{port}`: its MTU is {mtu}; keep `payload_size` to {max_payload}")]
    MtuTooSmall {
        /// The port's name.
        port: String,
        /// The port's MTU.
        mtu: usize,
        /// The largest `payload_size` that fits it.
        max_payload: usize,
    },
    /// No unused SSRC could be recorded for one of the stream's keys. The text names the cause and the fix.
    #[error("{0}")]
    NoSrtpSession(String),
    /// The stream's packets are longer than the worker's buffers.
    #[error(
        "the gateway has no buffers for jumbo frames; lower `payload_size`, or restart with a port's `mtu` raised"
    )]
    NoJumboBuffers,
    /// The stream's [guarantee](crate::buffers::guarantee) does not fit in its worker's pool.
    #[error(
        "it needs {needed} buffers, and {free} are free on its worker; lower `max_rate`, `delay` or `reorder_window`, \
         or restart with more `mbufs`"
    )]
    NoBuffers {
        /// The stream's guarantee.
        needed: usize,
        /// The buffers that the worker can still guarantee.
        free: usize,
    },
}

/// Why a recording was not made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecordError {
    /// No stream has this name.
    #[error("there is no stream `{0}`")]
    NoSuchStream(String),
    /// Only one recording runs at a time.
    #[error("another recording is under way; try again when it has ended")]
    Busy,
    /// The stream's worker no longer takes commands.
    #[error("its worker has stalled")]
    WorkerStalled,
    /// The gateway is shutting down.
    #[error("the gateway is stopping")]
    Stopping,
}

/// Why a source was not chosen.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SelectError {
    /// No stream has this name.
    #[error("there is no stream `{0}`")]
    NoSuchStream(String),
    /// The stream has only one source.
    #[error("the stream has no `backup`, so there is nothing to choose")]
    NoBackup,
    /// The source delivers no whole pictures.
    #[error("the {0} source is down, so it cannot go on air; try again when it delivers whole pictures")]
    Down(Source),
    /// The gateway is stopping, or the stream's worker has stalled.
    #[error("the gateway is stopping, or the stream's worker has stalled")]
    NotRunning,
}
