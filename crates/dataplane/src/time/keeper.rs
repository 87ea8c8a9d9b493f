//! Tells the workers what time it is in TAI, from the system or from a PTP grandmaster.

use std::sync::atomic::Ordering::Relaxed;

use config::{ClockSource, Config};
use dpdk::Clock;
use engine::Pacing;
use ptp::{Follower, Phase};
use tracing::{info, warn};

use crate::ClockReport;
use crate::plant::{Letter, PortFacts, Post};
use crate::worker::Channel;

pub(crate) struct Timekeeper {
    pub(crate) clock: Clock,
    ptp: Option<PtpPort>,
    tai_offset: i64,
}

struct PtpPort {
    follower: Follower,
    port: usize,

    logged: (Phase, Option<String>),
}

impl Timekeeper {
    pub(crate) fn new(config: &Config, clock: Clock, ports: &[PortFacts]) -> Self {
        let ptp = config.ptp_port().and_then(|port| {
            let follower =
                Follower::new(ports[port].mac, config.ports[port].address?.host, config.clock.domain());
            Some(PtpPort { follower, port, logged: (Phase::Listening, None) })
        });
        let paces = config.streams.iter().any(|stream| stream.settings().pacing != Pacing::Off);
        let matters = config.clock.source.map_or(paces, |source| source == ClockSource::System);
        if matters && dpdk::tai_is_utc() {
            warn!(
                "the kernel's TAI offset is unset, so CLOCK_TAI is 37 s slow and senders locked to PTP are \
                 followed by their arrivals; run phc2sys with -w, or chrony with leapsectz"
            );
        }
        Self { clock, ptp, tai_offset: 0 }
    }

    pub(crate) fn tick(&mut self, post: &Post) {
        let followed = self.ptp.as_mut().and_then(|ptp| ptp.tick(&mut self.clock, post));
        self.tai_offset = followed.unwrap_or_else(|| self.clock.system_tai_offset());
        post.exchange.tai_offset.store(self.tai_offset, Relaxed);
    }

    /// The frame that wanted a timestamp has left.
    pub(crate) fn sent(&mut self, time: u64) {
        self.ptp.iter_mut().for_each(|ptp| ptp.follower.sent(time));
    }

    pub(crate) fn report(&mut self) -> ClockReport {
        ClockReport {
            source: if self.ptp.is_some() { "ptp" } else { "system" },
            system_tai_offset_is_set: !dpdk::tai_is_utc(),
            ahead_of_system_ns: self.tai_offset - self.clock.system_tai_offset(),
            ptp: self.ptp.as_ref().map(|ptp| ptp.follower.status()),
        }
    }
}

impl PtpPort {
    fn tick(&mut self, clock: &mut Clock, post: &Post) -> Option<i64> {
        post.collect(Channel::Ptp)
            .for_each(|heard| self.follower.receive(heard.packet.frame(), heard.arrived));
        while let Some(transmit) = self.follower.poll(clock.now()) {
            post.send(Letter { port: self.port, frame: transmit.frame }, transmit.wants_timestamp);
        }
        let status = self.follower.status();
        let state = (status.state, status.grandmaster);
        match &state {
            _ if state == self.logged => {}
            (Phase::Following, Some(master)) => info!("PTP: following grandmaster {master}"),
            _ => warn!("PTP: the grandmaster has gone; in holdover"),
        }
        self.logged = state;
        self.follower.tai_offset(clock.now())
    }
}
