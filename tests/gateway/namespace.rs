//! A network namespace with no way out, which ends with the test.

use std::process::{Child, Command, Stdio};

use crate::common::{self, Scratch};

use super::Gateway;

pub(crate) struct Namespace {
    /// The first keeps the namespace alive.
    processes: Vec<Child>,
}

impl Namespace {
    /// None if the test must be skipped.
    pub(crate) fn new() -> Option<Self> {
        if !common::root() {
            return None;
        }
        let mut keeper = Command::new("unshare");
        let mut keeper = keeper
            .args(["--net", "sh", "-c", "echo && exec sleep 300"])
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        std::io::Read::read_exact(keeper.stdout.as_mut().unwrap(), &mut [0]).unwrap();
        Some(Self { processes: vec![keeper] })
    }

    fn enter(&self) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.processes[0].id().to_string()]);
        command
    }

    /// Runs lines of shell, and returns what they printed.
    #[track_caller]
    pub(crate) fn run(&self, script: &str) -> String {
        common::run(self.enter().args(["sh", "-ec", script])).ok().stdout
    }

    /// A cable between two new interfaces, both up.
    pub(crate) fn cable(&self, one: &str, other: &str) {
        self.run(&format!("ip link add {one} type veth peer name {other}"));
        self.plug_in(one, other);
    }

    /// Brings both ends of a cable up.
    pub(crate) fn plug_in(&self, one: &str, other: &str) {
        self.run(&format!(
            "ip link set {one} up; ip link set {other} up
             timeout 60 sh -c 'until ip link show {one} | grep -q \"state UP\"; do sleep 0.05; done'"
        ));
    }

    /// Starts a program that lasts until the test ends.
    pub(crate) fn spawn(&mut self, program: &[&str]) {
        let child = self.enter().args(program).stdout(Stdio::null()).spawn().unwrap();
        self.processes.push(child);
    }

    pub(crate) fn await_udp_socket(&self, port: u16) {
        self.run(&format!("timeout 60 sh -c 'until ss -lun | grep -q :{port}; do sleep 0.05; done'"));
    }

    pub(crate) fn gateway(&self, scratch: &Scratch, config: &str) -> Gateway {
        let mut launcher = self.enter();
        launcher.arg(common::BINARY);
        Gateway::start_with(launcher, scratch, config)
    }

    /// One that is process 1, as in a container. Signals do not reach it: it is killed when dropped.
    pub(crate) fn contained_gateway(&self, scratch: &Scratch, config: &str) -> Gateway {
        let mut launcher = self.enter();
        launcher.args(["unshare", "--pid", "--kill-child", common::BINARY]);
        Gateway::start_with(launcher, scratch, config)
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        for process in &mut self.processes {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}
