//! Finds the port, the leg and the likely cause of an alarm.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddrV4};

use engine::units::format_duration;
use engine::{Counters, Nanos};
use model::{AlarmKind, ClockReport, RaisedAlarm, Report, StreamReport};

use super::stream::{StreamHistory, unmet_window};

/// By port and destination: a sender that no input accepts, and when it was last seen.
pub(super) type WrongSources = HashMap<(usize, SocketAddrV4), (Ipv4Addr, Nanos)>;

pub(super) fn explained(
    alarm: AlarmKind,
    stream: &StreamReport,
    history: &StreamHistory,
    report: &Report,
    wrong_sources: &WrongSources,
) -> RaisedAlarm {
    if let Some(raised) = history.lasting.raised().find(|raised| raised.alarm == alarm) {
        return raised.clone();
    }
    let (mut raised, settings) = (RaisedAlarm::new(alarm, &stream.name), stream.config.settings());
    let milliseconds = |nanos: u64| format!("{:.1} ms", nanos as f64 / 1e6);
    raised.cause = match alarm {
        AlarmKind::NoSignal | AlarmKind::LegDown | AlarmKind::BackupDown => {
            let first = if alarm == AlarmKind::BackupDown { stream.inputs.len() } else { 0 };
            let silent =
                stream.config.all_inputs().enumerate().skip(first).find(|(leg, _)| history.silent_legs[*leg]);
            (raised.leg, raised.port) = silent.map(|(leg, input)| (leg, input.port.clone())).unzip();
            match history.main_drop {
                Some(reason @ ("not_authentic" | "not_rtp" | "bad_checksum")) => {
                    Some(format!("packets arrive, but count in `dropped_{reason}`"))
                }
                _ => silent.and_then(|(_, input)| why_silent(input, report, wrong_sources)),
            }
        }
        AlarmKind::NoOutput => Some(match history.main_drop {
            _ if stream.outputs.iter().all(|it| !it.enabled || it.packets_dropped > 0)
                && stream.alarms.contains(&AlarmKind::Loss) =>
            {
                let is_down = |name: &&String| report.ports.iter().any(|it| it.name == **name && !it.link_up);
                raised.port = stream.outputs.iter().map(|it| &it.port).find(is_down).cloned();
                match &raised.port {
                    Some(name) => format!("the link of port {name} is down"),
                    None => "its ports do not take the packets".into(),
                }
            }
            Some("other_format") => "the packets are in another payload format, so set `input_format`".into(),
            Some("not_authentic") => "its key did not seal the packets".into(),
            Some(
                reason @ ("before_first_picture" | "not_rtp" | "other_sender" | "stray" | "unplaceable"),
            ) => {
                format!("the input may be encrypted, or not JPEG XS (see `dropped_{reason}`)")
            }
            Some(reason) => format!("most packets count in `dropped_{reason}`"),
            None => "every picture is damaged, or the input is not JPEG XS".into(),
        }),
        AlarmKind::LegMismatch => {
            Some(match stream.status.skew_ns.filter(|skew| skew.unsigned_abs() > settings.reorder_window) {
                Some(skew) => {
                    raised.leg = Some(usize::from(skew > 0));
                    raised.port = stream.inputs.get(usize::from(skew > 0)).map(|input| input.port.clone());
                    let window = format_duration(settings.reorder_window);
                    format!(
                        "one leg is {} behind the other, but `reorder_window` is {window}",
                        milliseconds(skew.unsigned_abs())
                    )
                }
                None => "no packet comes on both legs, so they are probably from different encoders".into(),
            })
        }
        AlarmKind::HighLatency => stream.latency_ns.map(|latency| {
            format!(
                "packets take {}, but `delay` is {}; `max_latency` makes a stream catch up",
                milliseconds(latency.p50),
                format_duration(settings.delay)
            )
        }),
        AlarmKind::OutputBlocked => stream.outputs.iter().find_map(|output| {
            let fault = output.alarm?;
            raised.port = Some(output.port.clone());
            Some(format!("output {} on port {}: {fault}", output.address, output.port))
        }),
        AlarmKind::LatePackets => {
            Some("its worker has stalled or its input has paused; isolate the core, or raise `delay`".into())
        }
        AlarmKind::Loss => Some(why_lost(&history.before_faults.counters, &stream.status.counters).into()),
        AlarmKind::NotAuthentic => {
            let mut legs = stream.status.all_legs().zip(history.before_faults.all_legs());
            raised.leg =
                legs.position(|(new, old)| new.0.dropped_not_authentic > old.0.dropped_not_authentic);
            raised.port =
                raised.leg.and_then(|leg| stream.config.all_inputs().nth(leg)).map(|it| it.port.clone());
            Some("the sender has another key, or someone else sends to this address".into())
        }
        AlarmKind::ShortWindow => {
            unmet_window(stream).map(|needed| format!("they need {}", format_duration(needed)))
        }
        AlarmKind::NotClockNumbered => history.numbering_fault.map(|(fault, _)| fault.to_string()),
        AlarmKind::OnBackup => stream.status.switches_since(0).last().map(|switch| switch.to_string()),
        _ => None,
    };
    raised
}

pub(super) fn lost_clock(clock: &ClockReport) -> RaisedAlarm {
    let mut raised = RaisedAlarm::new(AlarmKind::ClockLost, clock.source);
    raised.cause = Some(match &clock.ptp {
        None => "the kernel has no TAI offset; run ptp4l and phc2sys".into(),
        Some(ptp) if ptp.state == ptp::Phase::Holdover => {
            "the grandmaster has gone, or no longer answers".into()
        }
        Some(ptp) => format!("no grandmaster of domain {} answers; check `domain` and `vlan`", ptp.domain),
    });
    raised
}

fn why_lost(before: &Counters, now: &Counters) -> &'static str {
    let has_risen = |count: fn(&Counters) -> u64| count(now) > count(before);
    if has_risen(|it| it.dropped_over_rate) {
        "the input is over `max_rate`"
    } else if has_risen(|it| it.dropped_too_long) {
        "packets are longer than `payload_size` allows"
    } else if has_risen(|it| it.dropped_bad_checksum) {
        "packets arrive with wrong checksums"
    } else if has_risen(|it| it.packets_lost) && has_risen(|it| it.dropped_late) {
        "packets come later than `reorder_window` allows"
    } else if has_risen(|it| it.packets_lost) {
        "packets are missing at the input"
    } else if has_risen(|it| it.pictures_malformed + it.pictures_too_large) {
        "pictures are not valid JPEG XS, or are too large"
    } else if has_risen(|it| it.dropped_no_buffer) {
        "the worker has run out of buffers"
    } else if has_risen(|it| it.pictures_damaged) && !has_risen(|it| it.dropped_not_sent) {
        "a picture was cut short, as by a restart, a switch or a change"
    } else {
        "an output's port is full, down or unresolved"
    }
}

fn why_silent(input: &config::Input, report: &Report, wrong_sources: &WrongSources) -> Option<String> {
    let (flow, name) = (input.address.0, &input.port);
    let port = report.ports.iter().position(|port| port.name == *name)?;
    Some(match wrong_sources.get(&(port, flow)).zip(input.source) {
        _ if !report.ports[port].link_up => format!("the link of port {name} is down"),
        Some(((sender, _), wanted)) => {
            format!("packets for {flow} on port {name} come from {sender}, but `source` is {wanted}")
        }
        None => format!("nothing for {flow} arrives on port {name}"),
    })
}
