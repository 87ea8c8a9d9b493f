//! How the control thread's frames and commands reach the workers, and how it gets frames from them.

use std::sync::Arc;

use dpdk::{Mbuf, Pool};

use crate::worker::{Channel, Command, Exchange, Heard};

/// Answers to a flood never fill a worker's commands, nor take much of its time.
const MOST_WAITING: usize = 1024;
const PINGS_A_TICK: usize = 4;

pub(crate) struct Letter {
    pub(crate) port: usize,
    pub(crate) frame: Vec<u8>,
}

/// Where a stream is carried.
#[derive(Clone, Copy)]
pub(crate) struct Carrier {
    pub(crate) worker: usize,
    pub(crate) slot: usize,
}

pub(crate) struct Post {
    pub(crate) exchange: Arc<Exchange>,
    /// By port: a worker that has a TX queue on it, and that worker's pool.
    pub(crate) senders: Vec<(usize, Pool)>,
    /// By stream.
    pub(crate) carriers: Vec<Carrier>,
}

impl Post {
    /// The worker that is to send it, and the packet.
    pub(crate) fn wrap(&self, letter: &Letter) -> Option<(usize, Mbuf)> {
        let (worker, pool) = self.senders[letter.port];
        Some((worker, pool.copy_of(&letter.frame)?))
    }

    /// Every protocol here rides out a lost message. If `timed`, the worker reports when it left.
    pub(crate) fn send(&self, letter: Letter, timed: bool) {
        if let Some((worker, packet)) = self.wrap(&letter) {
            let commands = &self.exchange.mailboxes[worker].commands;
            if commands.len() < MOST_WAITING {
                let _ = commands.push(Command::Send { port: letter.port, packet, timed });
            }
        }
    }

    /// Returns whether there was room for it.
    pub(crate) fn command(&self, worker: usize, command: Command) -> bool {
        self.exchange.mailboxes[worker].commands.push(command).is_ok()
    }

    /// Returns whether there was room for all.
    pub(crate) fn command_all(&self, command: impl Fn() -> Command) -> bool {
        self.exchange.mailboxes.iter().filter(|mailbox| mailbox.commands.push(command()).is_err()).count()
            == 0
    }

    /// What has come on a channel, and no more however fast it comes.
    pub(crate) fn collect(&self, channel: Channel) -> impl Iterator<Item = Heard> {
        let queue = &self.exchange.heard[channel as usize];
        std::iter::from_fn(|| queue.pop()).take(if channel == Channel::Ping { PINGS_A_TICK } else { 32 })
    }
}
