//! The engine on a virtual clock, between a simulated sender and an independent judge.

mod allocation;
mod conversion;
mod disorder;
mod draft;
mod failover;
mod gateway;
mod judge;
mod latency;
mod link;
mod link_faults;
mod loss;
mod pacing;
mod pair;
mod passthrough;
mod protection;
mod restart;
mod schedule;
mod sender;
mod simulation;
mod timestamps;
mod twins;

const US: u64 = 1_000;
const MS: u64 = 1_000_000;
const SECOND: u64 = 1_000_000_000;
