//! A network namespace with no way out, which ends with the test.

use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::common::{self, Scratch};

use super::Gateway;

const RECEIVER: &str = "
import socket, sys
receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
receiver.setsockopt(socket.SOL_SOCKET, 33, 1 << 24)  # SO_RCVBUFFORCE
receiver.bind((sys.argv[1], int(sys.argv[2])))
with open(sys.argv[3], 'wb', buffering=0) as file:
    while True:
        file.write(receiver.recv(9000)[16:])
";

const PLAYER: &str = "
import socket, struct, sys, time
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
wire.bind((sys.argv[1], 0))
with open(sys.argv[2], 'rb') as file:
    file.read(24)
    start = time.monotonic()
    while header := file.read(16):
        seconds, nanos, length, _ = struct.unpack('<4I', header)
        time.sleep(max(0, start + seconds + nanos / 1e9 - time.monotonic()))
        wire.send(file.read(length))
";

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

    /// A cable to a new interface in another namespace. Both ends are up.
    pub(crate) fn cable_to(&self, one: &str, far: &Self, other: &str) {
        self.run(&format!(
            "ip link add {one} up type veth peer name {other} netns {}",
            far.processes[0].id()
        ));
        far.run(&format!("ip link set {other} up"));
        self.await_link(one);
        far.await_link(other);
    }

    pub(crate) fn await_link(&self, name: &str) {
        self.run(&format!(
            "timeout 60 sh -c 'until ip link show {name} | grep -q \"state UP\"; do sleep 0.05; done'"
        ));
    }

    /// Brings both ends of a cable up.
    pub(crate) fn plug_in(&self, one: &str, other: &str) {
        self.run(&format!("ip link set {one} up; ip link set {other} up"));
        self.await_link(one);
    }

    /// Starts a program that lasts until the test ends.
    pub(crate) fn spawn(&mut self, program: &[&str]) {
        let child = self.enter().args(program).stdout(Stdio::null()).spawn().unwrap();
        self.processes.push(child);
    }

    pub(crate) fn await_udp_socket(&self, port: u16) {
        self.run(&format!("timeout 60 sh -c 'until ss -lun | grep -q :{port}; do sleep 0.05; done'"));
    }

    /// Has a socket write the JPEG XS bytes that it receives to `file`.
    pub(crate) fn receive_into(&mut self, file: &Path, address: &str, udp_port: u16) {
        self.spawn(&["python3", "-c", RECEIVER, address, &udp_port.to_string(), file.to_str().unwrap()]);
        self.await_udp_socket(udp_port);
    }

    /// Sends a capture that starts at time 0 on an interface, at its own pace.
    pub(crate) fn replay(&mut self, interface: &str, capture: &Path) {
        self.spawn(&["python3", "-c", PLAYER, interface, capture.to_str().unwrap()]);
    }

    /// Has tcpdump record the frames that match `filter`.
    pub(crate) fn capture_into(&mut self, file: &Path, interface: &str, filter: &str) {
        let flags =
            "--immediate-mode --packet-buffered --time-stamp-precision nano -Z root -B 16384 -s 2000 -i";
        let script = format!("exec tcpdump {flags} {interface} -w {0} '{filter}' 2>{0}.log", file.display());
        self.spawn(&["sh", "-c", &script]);
        self.run(&format!(
            "timeout 60 sh -c 'until grep -qs listening {}.log; do sleep 0.05; done'",
            file.display()
        ));
    }

    /// Runs the binary to its end.
    pub(crate) fn xsgate(&self, arguments: common::Arguments) -> common::Ran {
        common::run(self.enter().arg(common::BINARY).args(arguments))
    }

    /// The report of a gateway that listens on this namespace's `lo`.
    pub(crate) fn status(&self, gateway: &Gateway) -> serde_json::Value {
        self.run(&format!("curl --silent --noproxy '*' {}/api/v1/status", gateway.url())).parse().unwrap()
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
