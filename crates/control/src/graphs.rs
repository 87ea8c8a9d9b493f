//! An hour of each stream's rate, loss and latency.

use std::collections::{HashMap, VecDeque};

use model::Report;
use schemars::JsonSchema;
use serde::Serialize;

const STEP_SECONDS: f64 = 5.0;
const POINTS: usize = 720;

/// The worst figures of one step, so that a short fault still shows.
#[derive(Clone, Copy)]
struct Point {
    bits_out: f32,
    packets_lost: f32,
    latency_ns: f32,
}

/// The last hour of one stream. Each list has a number for each step, with the newest last.
#[derive(Serialize, JsonSchema)]
pub(crate) struct StreamGraphs {
    step_seconds: f64,
    /// The lowest bit rate of the output.
    bits_out: Vec<u64>,
    /// The most packets lost in a second.
    packets_lost: Vec<u64>,
    /// The highest 99th percentile of the latency.
    latency_ns: Vec<u64>,
}

#[derive(Default)]
pub(crate) struct Graphs {
    /// The number of the step under way, which is each stream's last point.
    step: u64,
    streams: HashMap<String, VecDeque<Point>>,
}

impl Graphs {
    pub(crate) fn note(&mut self, report: &Report) {
        let step = (report.seconds / STEP_SECONDS) as u64;
        let (is_new_step, mut before) =
            (std::mem::replace(&mut self.step, step) != step, std::mem::take(&mut self.streams));
        for stream in &report.streams {
            let (name, mut points) = before
                .remove_entry(&stream.name)
                .unwrap_or_else(|| (stream.name.clone(), VecDeque::with_capacity(POINTS)));
            let new = Point {
                bits_out: stream.rates.bits_out as f32,
                packets_lost: stream.rates.packets_lost as f32,
                latency_ns: stream.latency_ns.map_or(0.0, |latency| latency.p99 as f32),
            };
            if let Some(last) = points.back_mut().filter(|_| !is_new_step) {
                last.bits_out = last.bits_out.min(new.bits_out);
                last.packets_lost = last.packets_lost.max(new.packets_lost);
                last.latency_ns = last.latency_ns.max(new.latency_ns);
            } else {
                points.drain(..usize::from(points.len() == POINTS));
                points.push_back(new);
            }
            self.streams.insert(name, points);
        }
    }

    pub(crate) fn of(&self, name: &str) -> StreamGraphs {
        let points = self.streams.get(name).into_iter().flatten();
        let line = |read: fn(&Point) -> f32| points.clone().map(|point| read(point).round() as u64).collect();
        StreamGraphs {
            step_seconds: STEP_SECONDS,
            bits_out: line(|point| point.bits_out),
            packets_lost: line(|point| point.packets_lost),
            latency_ns: line(|point| point.latency_ns),
        }
    }
}
