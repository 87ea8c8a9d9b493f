//! Tells the workers what time it is in TAI, from the system or from a PTP grandmaster.

use config::{ClockSource, Config};
use dpdk::Clock;
use engine::Pacing;
use model::ClockReport;
use ptp::{Follower, Phase};
use tracing::{info, warn};
use worker::{ControlFrame, ControlProtocol, PortFacts, WorkerChannels};

pub(crate) struct TaiClock {
    pub(crate) clock: Clock,
    ptp: Option<PtpPort>,
    tai_offset: i64,
}

struct PtpPort {
    follower: Follower,
    port: usize,
    /// The state and the grandmaster that the log last gave.
    logged: (Phase, Option<String>),
    /// Whether the log has said that Delay_Req messages go unanswered, since they were last answered.
    warned_of_delay: bool,
}

impl TaiClock {
    pub(crate) fn new(config: &Config, clock: Clock, ports: &[PortFacts]) -> Self {
        let ptp = config.ptp_port().and_then(|port| {
            let mut follower =
                Follower::new(ports[port].mac, config.ports[port].address?.host, config.clock.domain());
            follower.set_vlan(config.clock.vlan());
            Some(PtpPort { follower, port, logged: (Phase::Listening, None), warned_of_delay: false })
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

    pub(crate) fn tick(&mut self, channels: &WorkerChannels) {
        let followed = self.ptp.as_mut().and_then(|ptp| ptp.tick(&mut self.clock, channels));
        self.tai_offset = followed.unwrap_or_else(|| self.clock.system_tai_offset());
        channels.set_tai_offset(self.tai_offset);
    }

    /// The frame that wanted a timestamp has left.
    pub(crate) fn sent(&mut self, time: u64) {
        self.ptp.iter_mut().for_each(|ptp| ptp.follower.sent(time));
    }

    pub(crate) fn report(&mut self) -> ClockReport {
        let ptp = self.ptp.as_ref().map(|ptp| ptp.follower.status());
        ClockReport::new(ptp, !dpdk::tai_is_utc(), self.tai_offset - self.clock.system_tai_offset())
    }
}

impl PtpPort {
    /// Returns how far TAI is ahead of `clock`, once a grandmaster has been followed.
    fn tick(&mut self, clock: &mut Clock, channels: &WorkerChannels) -> Option<i64> {
        channels
            .receive(ControlProtocol::Ptp)
            .for_each(|received| self.follower.receive(received.packet.frame(), received.arrived));
        while let Some(transmit) = self.follower.poll(clock.now()) {
            channels.send(&ControlFrame::new(self.port, transmit.frame), transmit.wants_timestamp);
        }
        let status = self.follower.status();
        let state = (status.state, status.grandmaster);
        match &state {
            _ if state == self.logged => {}
            (Phase::Following, Some(master)) => info!("PTP: following grandmaster {master}"),
            _ if self.logged.0 == Phase::Following => {
                warn!("PTP: the grandmaster can no longer be followed; in holdover")
            }
            _ => {}
        }
        self.logged = state;
        let lacks_responses = self.follower.lacks_delay_responses();
        if lacks_responses && !self.warned_of_delay {
            warn!(
                "PTP: Sync messages arrive, but no Delay_Req is answered, so the clock cannot be followed; check \
                 that the master measures delay end to end, and that `vlan` in [clock] is the master's VLAN"
            );
        }
        self.warned_of_delay = lacks_responses;
        self.follower.tai_offset(clock.now())
    }
}
