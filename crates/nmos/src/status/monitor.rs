//! One monitor's statuses over time. A worse status shows at once, and a better one only after the reporting delay.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::facts::{Count, ESSENCE, Facts, Finding, Health, SYNCHRONIZATION, TRANSPORT};
use crate::catalogue::Key;
use crate::identity::Kind;

#[derive(Default)]
struct Status {
    shown: Finding,
    /// The latest cause. It outlasts its fault, until a reset.
    message: Option<String>,
    /// How often the status has become worse.
    transitions: u64,
    /// Since when the facts have been better than what is shown, and the worst of them in that time.
    better: Option<(Instant, Finding)>,
}

impl Status {
    /// Returns whether what is shown has changed.
    fn follow(&mut self, finding: Finding, now: Instant, delay: Duration) -> bool {
        let has_no_delay = finding.0 == Health::Inactive || self.shown.0 == Health::Inactive;
        if finding.0 >= self.shown.0 || has_no_delay {
            self.better = None;
            return self.show(finding);
        }
        let (since, worst) = self.better.get_or_insert((now, finding.clone()));
        if finding.0 > worst.0 {
            *worst = finding;
        }
        now.duration_since(*since) >= delay && self.better.take().is_some_and(|(_, worst)| self.show(worst))
    }

    fn show(&mut self, finding: Finding) -> bool {
        if finding == self.shown {
            return false;
        }
        self.transitions += u64::from(finding.0 > self.shown.0.max(Health::Healthy));
        let past =
            self.message.as_ref().zip(self.shown.1.as_ref()).map(|(_, cause)| format!("Previously: {cause}"));
        self.message = finding.1.clone().or(past).or(self.message.take());
        self.shown = finding;
        true
    }
}

pub(super) struct Monitor {
    pub(super) key: Key,
    pub(super) delay_seconds: u32,
    pub(super) resets_itself: bool,
    statuses: [Status; 4],
    /// When it was last activated, if it is active.
    activated: Option<Instant>,
    is_newly_activated: bool,
    clock_source: Option<String>,
    /// Each count, with its value at the last reset.
    counts: Vec<(Count, u64)>,
}

impl Monitor {
    pub(super) fn new(key: Key) -> Self {
        let mut statuses: [Status; 4] = Default::default();
        statuses[0].shown = Finding::HEALTHY;
        Self {
            key,
            delay_seconds: 3,
            resets_itself: true,
            statuses,
            activated: None,
            is_newly_activated: false,
            clock_source: None,
            counts: Vec::new(),
        }
    }

    pub(super) fn note_activation(&mut self) {
        self.is_newly_activated = true;
    }

    /// Returns whether any property may have changed.
    pub(super) fn review(&mut self, facts: Facts, now: Instant) -> bool {
        let Facts { is_active, mut findings, clock_source, counts } = facts;
        self.counts.extend(counts[self.counts.len()..].iter().map(|&count| (count, count.value)));
        for ((old, base), new) in self.counts.iter_mut().zip(counts) {
            if new.value > old.value && new.health > findings[new.status].0 {
                findings[new.status] = Finding::new(new.health, new.meaning);
            }
            (*old, *base) = (new, new.value.min(*base));
        }
        let former_source = std::mem::replace(&mut self.clock_source, clock_source);
        let mut has_changed = former_source != self.clock_source;
        if has_changed && former_source.is_some() && findings[SYNCHRONIZATION].0 == Health::Healthy {
            findings[SYNCHRONIZATION] = Finding::new(Health::PartiallyHealthy, "the grandmaster has changed");
        }
        let is_activation =
            (std::mem::take(&mut self.is_newly_activated) || self.activated.is_none()) && is_active;
        if is_activation {
            for status in [TRANSPORT, ESSENCE] {
                self.statuses[status].show(Finding::HEALTHY);
            }
            if self.resets_itself {
                self.reset();
            }
            (self.activated, has_changed) = (Some(now), true);
        }
        self.activated = self.activated.filter(|_| is_active);
        let delay = Duration::from_secs(self.delay_seconds.into());
        // A stream needs a moment to settle after an activation.
        let is_settling = self.activated.is_some_and(|activated| now.duration_since(activated) < delay);
        for (place, (status, finding)) in self.statuses.iter_mut().zip(findings).enumerate() {
            has_changed |= match [TRANSPORT, ESSENCE].contains(&place) {
                true if !is_active => status.follow(Finding::default(), now, delay),
                _ if is_settling && finding.0 > status.shown.0.max(Health::Healthy) => false,
                _ => status.follow(finding, now, delay),
            };
        }
        has_changed
    }

    pub(super) fn reset(&mut self) {
        self.statuses.iter_mut().for_each(|status| (status.message, status.transitions) = (None, 0));
        self.counts.iter_mut().for_each(|(count, base)| *base = count.value);
    }

    /// The counters of late packets, or else the others, since the last reset.
    pub(super) fn counters(&self, of_late_packets: bool) -> Value {
        let chosen = self
            .counts
            .iter()
            .filter(|(it, _)| it.status == TRANSPORT && (it.name == "dropped_late") == of_late_packets);
        chosen
            .map(|(it, base)| json!({ "name": it.name, "value": it.value - base, "description": it.meaning }))
            .collect()
    }

    pub(super) fn properties(&self) -> Vec<(String, Value)> {
        let names = match self.key.0 {
            Kind::Sender => ["link", "transmission", "externalSynchronization", "essence"],
            _ => ["link", "connection", "externalSynchronization", "stream"],
        };
        let mut all = Vec::new();
        for (name, status) in names.into_iter().zip(&self.statuses) {
            all.push((format!("{name}Status"), json!(status.shown.0 as u8)));
            all.push((format!("{name}StatusMessage"), json!(status.message)));
            all.push((format!("{name}StatusTransitionCounter"), json!(status.transitions)));
        }
        let worst =
            self.statuses.iter().rev().max_by_key(|status| (status.shown.0, status.message.is_some()));
        let worst = worst.filter(|_| self.activated.is_some());
        let others = [
            ("overallStatus", json!(worst.map_or(Health::Inactive, |status| status.shown.0) as u8)),
            ("overallStatusMessage", json!(worst.and_then(|status| status.message.as_ref()))),
            ("synchronizationSourceId", json!(self.clock_source)),
            ("statusReportingDelay", json!(self.delay_seconds)),
            ("autoResetCountersAndMessages", json!(self.resets_itself)),
        ];
        all.extend(others.map(|(name, value)| (name.to_owned(), value)));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reviews the monitor at each of these seconds. Returns its overall status and its connection's transitions.
    fn follow(monitor: &mut Monitor, start: Instant, steps: &[(u64, Health)]) -> Vec<(u64, u64)> {
        let step = |&(second, health): &(u64, Health)| {
            let mut findings = [Finding::HEALTHY; 4];
            findings[TRANSPORT] = Finding(health, (health > Health::Healthy).then(|| "a cause".into()));
            let facts = Facts {
                is_active: health != Health::Inactive,
                findings,
                clock_source: None,
                counts: Vec::new(),
            };
            monitor.review(facts, start + Duration::from_secs(second));
            let all = Value::from_iter(monitor.properties());
            (
                all["overallStatus"].as_u64().unwrap(),
                all["connectionStatusTransitionCounter"].as_u64().unwrap(),
            )
        };
        steps.iter().map(step).collect()
    }

    #[test]
    fn worse_shows_at_once_and_better_after_the_delay() {
        use Health::*;
        let (mut monitor, start) = (Monitor::new((Kind::Receiver, String::new())), Instant::now());
        let after_activation = [(0, Unhealthy), (2, Unhealthy), (3, Unhealthy)];
        assert_eq!(follow(&mut monitor, start, &after_activation), [(1, 0), (1, 0), (3, 1)]);
        let flapping =
            [(4, Healthy), (6, Unhealthy), (7, Healthy), (9, Healthy), (10, Healthy), (11, PartiallyHealthy)];
        assert_eq!(follow(&mut monitor, start, &flapping), [(3, 1), (3, 1), (3, 1), (3, 1), (1, 1), (2, 2)]);
        assert_eq!(follow(&mut monitor, start, &[(12, Inactive), (13, Unhealthy)]), [(0, 2), (1, 0)]);
    }
}
