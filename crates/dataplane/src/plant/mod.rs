//! The control thread's dealings with the network around the gateway.

mod hosts;
mod post;
mod publisher;
mod reports;

use std::collections::BTreeSet;

use config::Config;
use engine::Nanos;
use hosts::Hosts;
pub(crate) use hosts::PortFacts;
use network::rtcp::FarEnd;
pub(crate) use post::{Carrier, Letter, Post};
use publisher::Publisher;
use reports::Reports;
use tracing::{info, warn};
use wire::Mac;

use crate::roster::Origin;
use crate::setup::OpenPort;
use crate::worker::{Channel, Command};
use crate::{Alarm, Report};

/// Between looks at the links, the neighbours and the RTCP timers.
const REVIEW_INTERVAL: Nanos = 10_000_000;

pub(crate) struct Plant {
    hosts: Hosts,
    reports: Reports,
    pub(crate) publisher: Publisher,
    next_review: Nanos,
}

impl Plant {
    pub(crate) fn new(config: &Config, facts: Vec<PortFacts>, now: Nanos) -> Self {
        let (publisher, reports) = (Publisher::default(), Reports::new(config));
        Self { publisher, reports, hosts: Hosts::new(config, facts, now), next_review: 0 }
    }

    /// `origins` has one for each of the streams that there are from now on.
    pub(crate) fn change(&mut self, config: &Config, origins: &[Origin], now: Nanos) {
        self.publisher.change(config, origins, &self.hosts.facts);
        self.reports.change(config, origins, &self.hosts.facts, now);
        self.hosts.change(config, now);
    }

    /// Says BYE for the streams that are about to be removed.
    pub(crate) fn bid_farewell(
        &mut self,
        leaves: impl Fn(usize) -> bool,
        post: &Post,
        report: &Report,
        now: Nanos,
    ) {
        self.reports
            .poll(&self.hosts, report, now, leaves)
            .into_iter()
            .for_each(|letter| post.send(letter, false));
    }

    pub(crate) fn facts(&self) -> &[PortFacts] {
        &self.hosts.facts
    }

    /// Where an output may send, as far as is known now.
    pub(crate) fn mac_of(&self, stream: usize, output: usize) -> Option<Mac> {
        self.hosts
            .next_hop_of(stream, output)
            .0
            .filter(|_| self.reports.of_output(stream, output).1.is_none())
    }

    /// Whether it has anything to do between reviews.
    pub(crate) fn is_listening(&self) -> bool {
        self.hosts.any()
    }

    /// Whether an output waits for its first ARP reply.
    pub(crate) fn is_resolving(&self) -> bool {
        self.hosts.is_resolving()
    }

    pub(crate) fn tick(&mut self, ports: &[OpenPort], post: &Post, report: &mut Report, now: Nanos) {
        for channel in [Channel::Arp, Channel::Igmp, Channel::Ping] {
            post.collect(channel).for_each(|heard| self.hosts.receive(heard.port, heard.packet.frame(), now));
        }
        post.collect(Channel::Rtcp).for_each(|heard| self.reports.receive(&heard, report));
        if now >= self.next_review {
            self.next_review = now + REVIEW_INTERVAL;
            self.hosts.watch_links(ports, post, report, now);
            let peers: BTreeSet<_> = self.reports.peers(report).collect();
            self.hosts.want_also(peers);
            self.steer_outputs(post, report);
            self.reports
                .poll(&self.hosts, report, now, |_| false)
                .into_iter()
                .for_each(|letter| post.send(letter, false));
        }
        self.hosts.poll(now).into_iter().for_each(|letter| post.send(letter, false));
    }

    /// Tells each output's worker where to send, or not to.
    fn steer_outputs(&mut self, post: &Post, report: &mut Report) {
        for (index, (stream, &Carrier { worker, slot })) in
            report.streams.iter_mut().zip(&post.carriers).enumerate()
        {
            for (number, output) in stream.outputs.iter_mut().enumerate() {
                let (mac, silent) = (self.mac_of(index, number), self.hosts.next_hop_of(index, number).1);
                let (far_end, trip) = self.reports.of_output(index, number);
                let alarm = trip.map(Alarm::from).or(silent.then_some(Alarm::NoArpReply));
                if mac != output.mac && post.command(worker, Command::SetOutput { slot, output: number, mac })
                {
                    output.mac = mac;
                }
                match alarm {
                    _ if alarm == output.alarm => {}
                    Some(alarm) => warn!("stream {}: output {}: {alarm}", stream.name, output.address),
                    None => info!("stream {}: output {} answers again", stream.name, output.address),
                }
                let round_trip = |far_end: Option<FarEnd>| far_end?.round_trip_ns;
                if let (None, Some(nanos)) = (round_trip(output.far_end), round_trip(far_end)) {
                    info!(
                        "stream {}: output {} is receiving; round trip {} µs",
                        stream.name,
                        output.address,
                        nanos / 1000
                    );
                }
                (output.alarm, output.far_end) = (alarm, far_end);
            }
        }
    }

    /// What is said at the end, after the last video.
    pub(crate) fn farewells(&mut self, report: &Report, now: Nanos) -> Vec<Letter> {
        let mut letters = self.reports.poll(&self.hosts, report, now, |_| true);
        letters.extend(self.hosts.leave(now));
        letters
    }
}
