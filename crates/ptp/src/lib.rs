//! Follows a PTP grandmaster (IEEE 1588-2008) with the defaults of ST 2059-2. The follower is fed frames and
//! the gateway's time in nanoseconds, and is polled for frames to send.

mod clock;
mod servo;

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::RangeInclusive;
use std::sync::RwLock;

use clock::Clock;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use servo::Servo;
use statime::config::{
    AcceptAnyMaster, ClockIdentity, DelayMechanism, InstanceConfig, PortConfig, PtpMinorVersion, SdoId,
    TimePropertiesDS,
};
use statime::filters::KalmanConfiguration;
use statime::port::{PortAction, PortActionIterator, Running, TimestampContext};
use statime::time::{Duration, Interval};
use statime::{PtpInstance, PtpInstanceState};
use wire::{Mac, Route, Udp};

/// The multicast group of PTP over IPv4 (IEEE 1588).
pub const GROUP: Ipv4Addr = Ipv4Addr::new(224, 0, 1, 129);
/// The UDP port of the messages that are timestamped, such as Sync and Delay_Req.
pub const EVENT_PORT: u16 = 319;
/// The UDP port of the other messages, such as Announce, Follow_Up and Delay_Resp.
pub const GENERAL_PORT: u16 = 320;

/// Eight Sync messages a second is the default of ST 2059-2.
const SYNC_INTERVAL_LOG2: i8 = -3;
/// This is the default of ST 2059-2:2021. Masters of the 2015 edition announce more often, which does no
/// harm.
const ANNOUNCE_INTERVAL_LOG2: i8 = 0;
/// A master is given up after this many announce intervals without an Announce (ST 2059-2).
const ANNOUNCE_TIMEOUT: u8 = 3;
/// This is the lowest priority. statime compares masters with the local clock, even though that is never a
/// master.
const PRIORITY: u8 = 255;
const EXPEDITED_FORWARDING: u8 = 46;
/// A master that announces itself but sends no Sync for this long is of no use.
const SYNC_TIMEOUT: u64 = 3_000_000_000;
/// A master that has answered no Delay_Req for so many of its intervals, or for `SYNC_TIMEOUT` if that is longer,
/// is of no use either. The requests are up to two intervals apart.
const DELAY_TIMEOUT_INTERVALS: u64 = 8;
/// The Delay_Req intervals that a master may ask for. ST 2059-2 allows 2⁻⁷ to 2⁴ s, and IEEE 1588 up to 2⁵ s.
const DELAY_INTERVALS_LOG2: RangeInclusive<i8> = -7..=5;
const DELAY_RESP: u8 = 9;
/// Within this many nanoseconds of the master, the clock counts as set even if it was never stepped.
const MAX_LOCK_OFFSET_NS: i128 = 1_000_000;

type Port = statime::port::Port<'static, Running, AcceptAnyMaster, SmallRng, Clock, Servo, State>;
type State = RwLock<PtpInstanceState>;

/// A PTP message that the caller must send.
#[non_exhaustive]
pub struct Transmit {
    /// The whole Ethernet frame, without its FCS.
    pub frame: Vec<u8>,
    /// Whether the caller must pass the frame's departure time to [`Follower::sent`].
    pub wants_timestamp: bool,
}

/// Whether the clock is locked to a master.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// No master has been followed yet.
    Listening,
    /// The clock is being steered to a master whose Sync and Delay_Resp messages arrive.
    Following,
    /// The master has gone, or no longer answers Delay_Req, and the clock runs on at its last rate.
    Holdover,
}

/// The follower's state and estimates, for reports.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub struct Status {
    /// Whether the clock is locked to a master.
    pub state: Phase,
    /// The PTP domain that is listened to.
    pub domain: u8,
    /// The identity of the last grandmaster followed, as SDP writes it (RFC 7273, section 4.8).
    pub grandmaster: Option<String>,
    /// The estimated offset from the master in nanoseconds, while following.
    pub offset_ns: Option<i64>,
    /// The estimated one-way delay from the master in nanoseconds, while following.
    pub path_delay_ns: Option<i64>,
    /// How much faster the master runs than the gateway's clock, in parts per million.
    pub frequency_ppm: f64,
}

/// The messages and timers that statime's port has asked for.
struct Requests {
    route: Route,
    outbox: VecDeque<(Transmit, Option<TimestampContext>)>,
    /// The mean time between Delay_Req messages that the master has asked for.
    delay_interval_log2: i8,
    delay_request: Option<u64>,
    announce_receipt: Option<u64>,
    filter_update: Option<u64>,
}

/// An ordinary clock with one port, which never becomes a master. It measures the path delay end to end.
pub struct Follower {
    instance: &'static PtpInstance<Servo, State>,
    /// This is `None` only while the best master clock algorithm (BMCA) runs, which takes the port by value.
    port: Option<Port>,
    clock: Clock,
    requests: Requests,
    awaiting_timestamp: Option<TimestampContext>,
    next_bmca: u64,
    domain: u8,
    identity: [u8; 8],
    /// When Sync messages began to give measurements, after the last gap in them.
    synced_since: Option<u64>,
    grandmaster: Option<ClockIdentity>,
}

impl Requests {
    fn take(&mut self, actions: PortActionIterator<'_>, now: u64) {
        let after = |duration: std::time::Duration| Some(now.saturating_add(duration.as_nanos() as u64));
        for action in actions {
            match action {
                PortAction::SendEvent { context, data, .. } => self.send(EVENT_PORT, data, Some(context)),
                PortAction::SendGeneral { data, .. } => self.send(GENERAL_PORT, data, None),
                PortAction::ResetDelayRequestTimer { duration } => {
                    // statime draws the time around the interval that it was made with.
                    let scale = 2f64.powi((self.delay_interval_log2 - SYNC_INTERVAL_LOG2).into());
                    self.delay_request = after(duration.mul_f64(scale));
                }
                PortAction::ResetAnnounceReceiptTimer { duration } => self.announce_receipt = after(duration),
                PortAction::ResetFilterUpdateTimer { duration } => self.filter_update = after(duration),
                // Only masters announce, sync and forward.
                PortAction::ResetAnnounceTimer { .. }
                | PortAction::ResetSyncTimer { .. }
                | PortAction::ForwardTLV { .. } => {}
            }
        }
    }

    fn send(&mut self, port: u16, message: &[u8], context: Option<TimestampContext>) {
        let mut route = self.route;
        route.source.set_port(port);
        route.destination.set_port(port);
        self.outbox.push_back((
            Transmit { frame: route.frame(message), wants_timestamp: context.is_some() },
            context,
        ));
    }
}

impl Follower {
    /// Creates a follower that sends from `mac` and `address`. Each one leaks a few hundred bytes, so a
    /// process should create only one.
    pub fn new(mac: Mac, address: Ipv4Addr, domain: u8) -> Self {
        let [a, b, c, d, e, f] = mac.0;
        let identity = [a, b, c, 0xFF, 0xFE, d, e, f];
        let config = InstanceConfig {
            clock_identity: ClockIdentity(identity),
            priority_1: PRIORITY,
            priority_2: PRIORITY,
            domain_number: domain,
            sdo_id: SdoId::default(),
            slave_only: true,
            path_trace: false,
        };
        let instance = Box::leak(Box::new(PtpInstance::new(config, TimePropertiesDS::default())));
        let sync_interval = Interval::from_log_2(SYNC_INTERVAL_LOG2);
        let port_config = PortConfig {
            acceptable_master_list: AcceptAnyMaster,
            delay_mechanism: DelayMechanism::E2E { interval: sync_interval },
            announce_interval: Interval::from_log_2(ANNOUNCE_INTERVAL_LOG2),
            announce_receipt_timeout: ANNOUNCE_TIMEOUT,
            sync_interval,
            master_only: false,
            delay_asymmetry: Duration::ZERO,
            minor_ptp_version: PtpMinorVersion::Zero,
        };
        let (clock, random) = (Clock::default(), SmallRng::seed_from_u64(u64::from_be_bytes(identity)));
        let (port, _) = instance
            .add_port(port_config, (KalmanConfiguration::default(), clock.clone()), clock.clone(), random)
            .end_bmca();
        let route = Route {
            source_mac: mac,
            destination_mac: Mac::of_group(GROUP),
            source: SocketAddrV4::new(address, 0),
            destination: SocketAddrV4::new(GROUP, 0),
            vlan: None,
            dscp: EXPEDITED_FORWARDING,
            ttl: 64,
        };
        let requests = Requests {
            route,
            outbox: VecDeque::new(),
            delay_interval_log2: SYNC_INTERVAL_LOG2,
            delay_request: None,
            announce_receipt: None,
            filter_update: None,
        };
        Self {
            instance,
            port: Some(port),
            clock,
            requests,
            awaiting_timestamp: None,
            next_bmca: 0,
            domain,
            identity,
            synced_since: None,
            grandmaster: None,
        }
    }

    /// Sends on this VLAN, and ignores the messages of any other. Without a VLAN, the follower sends untagged
    /// frames and listens to all.
    pub fn set_vlan(&mut self, vlan: Option<u16>) {
        self.requests.route.vlan = vlan;
    }

    /// Handles a frame that `arrived` at this time of the gateway's clock. Frames that are not PTP are
    /// ignored.
    pub fn receive(&mut self, frame: &[u8], arrived: u64) {
        let now = self.tick(arrived);
        let (Ok(udp), Some(port)) = (Udp::parse(frame), &mut self.port) else { return };
        // A tag with id 0 gives only a priority (IEEE 802.1Q).
        if self.requests.route.vlan.is_some_and(|vlan| vlan != udp.vlan.unwrap_or(0)) {
            return;
        }
        let message = &frame[udp.payload];
        if let Some(interval) = delay_interval(message, self.domain, self.identity) {
            self.requests.delay_interval_log2 = interval;
        }
        let actions = match udp.destination.port() {
            EVENT_PORT => {
                let time = self.clock.steering().time_at(arrived);
                port.handle_event_receive(message, time)
            }
            GENERAL_PORT => port.handle_general_receive(message),
            _ => return,
        };
        self.requests.take(actions, now);
        self.note_master(now);
    }

    /// Runs the timers, and returns the next frame to send. Call it every few milliseconds, and each time
    /// repeat the call until it returns `None`.
    pub fn poll(&mut self, now: u64) -> Option<Transmit> {
        let now = self.tick(now);
        self.synced_since = self.synced_since.filter(|_| self.hears_sync());
        if now >= self.next_bmca {
            self.run_bmca(now);
        }
        let (port, requests) = (self.port.as_mut()?, &mut self.requests);
        let is_due = |timer: &mut Option<u64>| timer.take_if(|time| *time <= now).is_some();
        if is_due(&mut requests.announce_receipt) {
            requests.take(port.handle_announce_receipt_timer(), now);
        }
        if is_due(&mut requests.filter_update) {
            requests.take(port.handle_filter_update_timer(), now);
        }
        if is_due(&mut requests.delay_request) {
            requests.take(port.handle_delay_request_timer(), now);
        }
        let (transmit, context) = requests.outbox.pop_front()?;
        if context.is_some() {
            self.awaiting_timestamp = context;
        }
        Some(transmit)
    }

    /// Gives the departure `time` of the last frame that wanted a timestamp.
    pub fn sent(&mut self, time: u64) {
        let now = self.tick(time);
        if let (Some(context), Some(port)) = (self.awaiting_timestamp.take(), &mut self.port) {
            let time = self.clock.steering().time_at(time);
            self.requests.take(port.handle_send_timestamp(context, time), now);
        }
    }

    /// TAI less the gateway's clock at `now`, in nanoseconds. It is `None` until a master has been followed.
    pub fn tai_offset(&self, now: u64) -> Option<i64> {
        self.grandmaster.map(|_| self.clock.steering().offset_at(now))
    }

    /// The follower's state at the latest time that it has been given.
    pub fn status(&self) -> Status {
        let synced = self.grandmaster.is_some() && self.hears_sync() && self.hears_delay_responses();
        let estimate = self.port.as_ref().and_then(Port::port_current_ds_contribution).filter(|_| synced);
        Status {
            state: match (&estimate, self.grandmaster) {
                (Some(_), _) => Phase::Following,
                (None, Some(_)) => Phase::Holdover,
                (None, None) => Phase::Listening,
            },
            domain: self.domain,
            grandmaster: self
                .grandmaster
                .map(|identity| identity.0.map(|byte| format!("{byte:02X}")).join("-")),
            offset_ns: estimate.as_ref().map(|estimate| estimate.offset_from_master.nanos_rounded() as i64),
            path_delay_ns: estimate.as_ref().map(|estimate| estimate.mean_delay.nanos_rounded() as i64),
            frequency_ppm: self.clock.steering().ppm,
        }
    }

    /// Whether a master's Sync messages have been arriving for a while, but no answer to a Delay_Req has.
    pub fn lacks_delay_responses(&self) -> bool {
        let now = self.clock.steering().now;
        let has_waited = self.synced_since.is_some_and(|since| now >= since + self.delay_timeout());
        has_waited && self.hears_sync() && !self.hears_delay_responses()
    }

    fn hears_sync(&self) -> bool {
        let steering = self.clock.steering();
        steering.sync_measured.is_some_and(|time| steering.now < time + SYNC_TIMEOUT)
    }

    /// From Sync messages alone, the filter cannot tell a drift of the clock from a change in the path delay. It
    /// would report no offset while the clock ran free.
    fn hears_delay_responses(&self) -> bool {
        let steering = self.clock.steering();
        steering.delay_measured.is_some_and(|time| steering.now < time + self.delay_timeout())
    }

    fn delay_timeout(&self) -> u64 {
        let interval = Interval::from_log_2(self.requests.delay_interval_log2).as_core_duration();
        SYNC_TIMEOUT.max(DELAY_TIMEOUT_INTERVALS * interval.as_nanos() as u64)
    }

    fn tick(&mut self, time: u64) -> u64 {
        let mut steering = self.clock.steering();
        steering.now = steering.now.max(time);
        steering.now
    }

    fn run_bmca(&mut self, now: u64) {
        let Some(mut port) = self.port.take().map(Port::start_bmca) else { return };
        self.instance.bmca(&mut [&mut port]);
        let (port, actions) = port.end_bmca();
        self.requests.take(actions, now);
        self.port = Some(port);
        self.next_bmca = now + self.instance.bmca_interval().as_nanos() as u64;
    }

    fn note_master(&mut self, now: u64) {
        self.synced_since = self.synced_since.or(self.hears_sync().then_some(now));
        let Some(estimate) = self.port.as_ref().and_then(Port::port_current_ds_contribution) else { return };
        let offset = estimate.offset_from_master.nanos_rounded().abs();
        let measured = self.clock.steering().has_been_set || offset > 0;
        if measured && self.hears_delay_responses() && offset < MAX_LOCK_OFFSET_NS {
            self.grandmaster = Some(self.instance.parent_ds().grandmaster_identity);
        }
    }
}

/// Returns the Delay_Req interval that a Delay_Resp asks of the clock `identity` (IEEE 1588-2008, sections 7.7.2.4
/// and 13.8). A unicast response names none.
fn delay_interval(message: &[u8], domain: u8, identity: [u8; 8]) -> Option<i8> {
    let message: &[u8; 52] = message.first_chunk()?;
    let is_for_us = message[0] & 15 == DELAY_RESP && message[4] == domain && message[44..] == identity;
    Some(message[33] as i8).filter(|interval| is_for_us && DELAY_INTERVALS_LOG2.contains(interval))
}
