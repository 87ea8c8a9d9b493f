//! Former methods, kept for programs that use them.

use std::time::Duration;

use config::Config;

use crate::alarms::AlarmKind;
use crate::handle::{GatewayHandle, Health, Recording, Side};

impl GatewayHandle {
    /// What keeps the gateway from forwarding, if anything does.
    #[deprecated(note = "use `health`")]
    pub fn ailment(&self) -> Option<String> {
        Some(self.health()).filter(|&health| health != Health::Ok).map(|health| health.to_string())
    }

    /// As [`apply`](Self::apply), with an untyped error.
    #[deprecated(note = "use `apply`")]
    pub fn change(&self, config: Config) -> anyhow::Result<()> {
        Ok(self.apply(config)?)
    }

    /// As [`capture`](Self::capture), with an untyped error.
    #[deprecated(note = "use `capture`")]
    pub fn record(&self, stream: &str, side: Side, duration: Duration) -> anyhow::Result<Recording> {
        Ok(self.capture(stream, side, duration)?)
    }
}

impl AlarmKind {
    /// The first seven of the kinds that are raised for a stream.
    #[deprecated(note = "use `FOR_STREAMS`, which has them all")]
    pub const OF_STREAMS: [Self; 7] = *Self::FOR_STREAMS.first_chunk().unwrap();
}
