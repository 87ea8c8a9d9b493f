//! A test signal and its checker, and what is made of them: the demo, the benchmark, the self-test and the test ports.

mod bench;
mod card;
mod checker;
mod demo;
mod error;
mod far_end;
mod generator;
mod lag;
mod port;
mod selftest;

pub use bench::{BenchCase, BenchResult, bench};
pub use card::{CardError, TestCard};
pub use checker::Verdict;
pub use demo::{DemoOutcome, DemoSignal, demo};
pub use dpdk::version as dpdk_version;
pub use error::Error;
pub use port::{Generated, TestPort, Verified};
pub use selftest::{Crossing, GroupChange, LaunchError, SelfTest, SelfTestReport};
