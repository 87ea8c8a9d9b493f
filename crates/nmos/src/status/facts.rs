//! What the gateway's alarms and counters say of one receiver or sender, in the terms of BCP-008.

use model::{AlarmKind, Report, StreamReport};

use crate::identity::Kind;

/// The values that every status shares. For a link, they mean that all, some or none of the links are up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Health {
    /// For synchronization, this means that none is used.
    #[default]
    Inactive,
    Healthy,
    PartiallyHealthy,
    Unhealthy,
}

/// A status, and its cause unless it is healthy.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Finding(pub(super) Health, pub(super) Option<String>);

impl Finding {
    pub(super) const HEALTHY: Self = Self(Health::Healthy, None);

    pub(super) fn new(health: Health, cause: impl Into<String>) -> Self {
        Self(health, Some(cause.into()))
    }
}

/// The places of the four statuses.
pub(super) const TRANSPORT: usize = 1;
pub(super) const SYNCHRONIZATION: usize = 2;
pub(super) const ESSENCE: usize = 3;

/// The status that each alarm bears on, for a receiver or for a sender, and how much.
const ALARMS: &[(AlarmKind, Kind, usize, Health)] = &[
    (AlarmKind::NoSignal, Kind::Receiver, TRANSPORT, Health::Unhealthy),
    (AlarmKind::NotAuthentic, Kind::Receiver, TRANSPORT, Health::PartiallyHealthy),
    (AlarmKind::LegMismatch, Kind::Receiver, TRANSPORT, Health::PartiallyHealthy),
    (AlarmKind::LegDown, Kind::Receiver, TRANSPORT, Health::PartiallyHealthy),
    (AlarmKind::LegLoss, Kind::Receiver, TRANSPORT, Health::PartiallyHealthy),
    (AlarmKind::ShortWindow, Kind::Receiver, TRANSPORT, Health::PartiallyHealthy),
    (AlarmKind::OnBackup, Kind::Receiver, TRANSPORT, Health::PartiallyHealthy),
    (AlarmKind::BackupDown, Kind::Receiver, TRANSPORT, Health::PartiallyHealthy),
    (AlarmKind::NoSignal, Kind::Receiver, ESSENCE, Health::Unhealthy),
    (AlarmKind::NoOutput, Kind::Receiver, ESSENCE, Health::Unhealthy),
    (AlarmKind::WrongFormat, Kind::Receiver, ESSENCE, Health::Unhealthy),
    (AlarmKind::BadTimestamps, Kind::Receiver, ESSENCE, Health::Unhealthy),
    (AlarmKind::TdcChainBroken, Kind::Receiver, ESSENCE, Health::PartiallyHealthy),
    (AlarmKind::LowFrameRate, Kind::Receiver, ESSENCE, Health::PartiallyHealthy),
    (AlarmKind::HighLatency, Kind::Sender, TRANSPORT, Health::PartiallyHealthy),
    (AlarmKind::LatePackets, Kind::Sender, TRANSPORT, Health::PartiallyHealthy),
    (AlarmKind::NotClockNumbered, Kind::Sender, TRANSPORT, Health::PartiallyHealthy),
    (AlarmKind::NoSignal, Kind::Sender, ESSENCE, Health::Unhealthy),
    (AlarmKind::NoOutput, Kind::Sender, ESSENCE, Health::Unhealthy),
    (AlarmKind::WrongFormat, Kind::Sender, ESSENCE, Health::Unhealthy),
    (AlarmKind::BadTimestamps, Kind::Sender, ESSENCE, Health::Unhealthy),
    (AlarmKind::Loss, Kind::Sender, ESSENCE, Health::PartiallyHealthy),
    (AlarmKind::TdcChainBroken, Kind::Sender, ESSENCE, Health::PartiallyHealthy),
    (AlarmKind::LowFrameRate, Kind::Sender, ESSENCE, Health::PartiallyHealthy),
];

/// A count of packets or pictures. While it rises, one status is no better than `health`.
#[derive(Clone, Copy)]
pub(super) struct Count {
    pub(super) name: &'static str,
    pub(super) meaning: &'static str,
    pub(super) value: u64,
    pub(super) status: usize,
    pub(super) health: Health,
}

/// The gateway's clock, which all its streams share.
pub(super) struct Synchronization {
    finding: Finding,
    source: Option<String>,
}

impl Synchronization {
    pub(super) fn of(report: &Report, clock: &config::Clock) -> Self {
        let source = match (&report.clock.ptp, clock.grandmaster()) {
            (Some(ptp), _) => ptp.grandmaster.clone(),
            (None, None) if clock.source.is_none() => {
                return Self { finding: Finding::default(), source: Some("internal".into()) };
            }
            (None, named) => named.or(Some("system".into())),
        };
        match report.alarms.iter().find(|raised| raised.alarm == AlarmKind::ClockLost) {
            Some(raised) => {
                Self { finding: Finding::new(Health::Unhealthy, raised.to_string()), source: None }
            }
            None => Self { finding: Finding::HEALTHY, source },
        }
    }
}

pub(super) struct Facts {
    pub(super) is_active: bool,
    /// Of the links, the transport, the synchronization and the essence.
    pub(super) findings: [Finding; 4],
    pub(super) clock_source: Option<String>,
    pub(super) counts: Vec<Count>,
}

impl Facts {
    pub(super) fn of(
        kind: Kind,
        stream: &StreamReport,
        report: &Report,
        synchronization: &Synchronization,
    ) -> Self {
        let flows: Vec<_> = match kind {
            Kind::Sender => stream.outputs.iter().map(|output| (&output.port, output.enabled)).collect(),
            _ => stream.config.all_inputs().map(|input| (&input.port, input.enabled)).collect(),
        };
        let is_active = flows.iter().any(|flow| flow.1);
        let ports = report
            .ports
            .iter()
            .filter(|port| flows.iter().any(|flow| *flow.0 == port.name && flow.1 == is_active));
        let down = Vec::from_iter(ports.clone().filter(|port| !port.link_up).map(|port| &*port.name));
        let links =
            share(down.len(), ports.count(), || format!("the link is down on port {}", down.join(" and ")));
        let mut findings = [links, Finding::HEALTHY, synchronization.finding.clone(), Finding::HEALTHY];
        if kind == Kind::Sender {
            let mut blocked =
                stream.outputs.iter().filter_map(|output| Some((output.address, output.alarm?)));
            findings[TRANSPORT] =
                share(blocked.clone().count(), flows.iter().filter(|flow| flow.1).count(), || {
                    blocked
                        .next()
                        .map(|(address, fault)| format!("output {address}: {fault}"))
                        .unwrap_or_default()
                });
        }
        if report.workers.iter().any(|worker| worker.stalled && worker.core == stream.core) {
            findings[TRANSPORT] = Finding::new(Health::Unhealthy, "the stream's worker has stalled");
        }
        for &(alarm, _, status, health) in
            ALARMS.iter().filter(|it| it.1 == kind && stream.alarms.contains(&it.0))
        {
            if health > findings[status].0 {
                findings[status] = Finding::new(health, format!("{}: {}", alarm.name(), alarm.meaning()));
            }
        }
        Self {
            is_active,
            findings,
            clock_source: synchronization.source.clone(),
            counts: counts(kind, stream),
        }
    }
}

/// The finding when `failed` of `all` things have failed.
fn share(failed: usize, all: usize, cause: impl FnOnce() -> String) -> Finding {
    match failed {
        0 => Finding::HEALTHY,
        _ if failed < all => Finding::new(Health::PartiallyHealthy, cause()),
        _ => Finding::new(Health::Unhealthy, cause()),
    }
}

fn counts(kind: Kind, stream: &StreamReport) -> Vec<Count> {
    use Health::{Healthy, PartiallyHealthy, Unhealthy};
    let (counters, count) = (&stream.status.counters, |name, meaning, value, health| Count {
        name,
        meaning,
        value,
        status: TRANSPORT,
        health,
    });
    if kind == Kind::Sender {
        let dropped = stream.outputs.iter().map(|output| output.packets_dropped).sum();
        return vec![
            count("packets_dropped", "a port has not taken packets", dropped, Unhealthy),
            count("dropped_too_long", "packets were too long to send", counters.dropped_too_long, Unhealthy),
            count("packets_late", "paced packets have left late", counters.packets_late, Healthy),
        ];
    }
    let on_legs = stream.status.all_legs().map(|(leg, _)| leg.packets_lost).sum();
    let repaired = counters.packets_repaired_fec + counters.packets_repaired_resend;
    vec![
        count("packets_lost", "packets have been lost, and not repaired", counters.packets_lost, Unhealthy),
        count("packets_lost_on_legs", "a leg has lost packets", on_legs, PartiallyHealthy),
        count("packets_repaired", "parity or resends have repaired packets", repaired, PartiallyHealthy),
        count("dropped_late", "packets have come too late", counters.dropped_late, PartiallyHealthy),
        Count {
            status: ESSENCE,
            ..count("pictures_damaged", "pictures are damaged", counters.pictures_damaged, Unhealthy)
        },
    ]
}
