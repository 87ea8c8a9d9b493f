//! A sender, a gateway and a checking receiver in one process, joined by DPDK's ring ports.

use std::collections::VecDeque;
use std::net::SocketAddrV4;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use config::Config;
use dpdk::{Mbuf, Pool, RxQueue, TxQueue};
use engine::{Assembler, Mode, Packer};
use jpegxs::{FrameRate, Layout};
use wire::{Checksums, HeaderTemplate, Mac, RTP_OFFSET, Route, RtpHeader, Udp};

use crate::{Gateway, Report};

/// What is sent on a ring port arrives on the same port.
const CONFIG: &str = r#"
dpdk.hugepages = "off"
port = [
  { name = "camera", device = "net_ring0" },
  { name = "link", device = "net_ring1" },
  { name = "monitor", device = "net_ring2" },
]

[[stream]]
name = "to slice"
input = [{ port = "camera", address = "239.1.1.1:5004" }]
output = [{ port = "link", address = "239.2.1.1:5004" }]
mode = "slice"
pacing = "off"

[[stream]]
name = "to codestream"
input = [{ port = "link", address = "239.2.1.1:5004" }]
output = [{ port = "monitor", address = "239.3.1.1:5004" }]
mode = "codestream"
pacing = "off"
"#;
const CAMERA: usize = 0;
const MONITOR: usize = 2;
/// Packets under way at most, so that no ring of 1024 overflows however the threads are scheduled.
const WINDOW: u64 = 768;
const BURST: usize = 32;
const PATIENCE: Duration = Duration::from_secs(5);

pub struct DemoOutcome {
    pub report: Report,
    /// How many were sent, all of which came back unchanged.
    pub pictures: u64,
}

/// Sends a codestream again and again for `duration`. `progress` is given the time so far and the
/// number of pictures verified.
pub fn demo(
    codestream: &[u8],
    duration: Duration,
    mut progress: impl FnMut(Duration, u64),
) -> anyhow::Result<DemoOutcome> {
    let config = Config::parse(CONFIG, Path::new("demo"))?;
    let mut gateway = Gateway::start(&config, &[])?;
    let queue = gateway.ports[CAMERA].idle_tx.pop().context("the camera has no queue")?;
    let mut camera = Camera::new(codestream, &config.streams[0], gateway.pools[0], queue)?;
    let queue = gateway.ports[MONITOR].idle_rx.pop().context("the monitor has no queue")?;
    let mut monitor = Monitor {
        queue,
        burst: Vec::with_capacity(BURST),
        assembler: Assembler::default(),
        packets: 0,
        pictures: 0,
    };

    let mut expected = VecDeque::new();
    let started = Instant::now();
    let mut last_picture = started;
    loop {
        if camera.unsent.is_empty() && (started.elapsed() < duration || camera.packets == 0) {
            expected.push_back(camera.shoot()?);
        }
        let Some(next) = expected.front() else { break };
        camera.send(monitor.packets + WINDOW);
        if monitor.watch(next)? {
            expected.pop_front();
            last_picture = Instant::now();
            progress(started.elapsed(), monitor.pictures);
        }
        ensure!(
            last_picture.elapsed() < PATIENCE && !gateway.has_failed(),
            "picture {} did not come back",
            monitor.pictures
        );
    }
    let pictures = monitor.pictures;
    drop((camera, monitor));
    let report = gateway.stop()?;
    ensure!(report.mbufs_leaked == Some(0), "some buffers did not return to their pool");
    Ok(DemoOutcome { report, pictures })
}

struct Camera<'a> {
    codestream: &'a [u8],
    header: jpegxs::Header,
    rate: FrameRate,
    packer: Packer,
    headers: HeaderTemplate,
    pool: Pool,
    queue: TxQueue,
    unsent: VecDeque<Mbuf>,
    burst: Vec<Mbuf>,
    packets: u64,
}

impl<'a> Camera<'a> {
    fn new(
        codestream: &'a [u8],
        stream: &config::Stream,
        pool: Pool,
        queue: TxQueue,
    ) -> anyhow::Result<Self> {
        let rate: FrameRate = "60000/1001".parse()?;
        let destination = stream.inputs[0].address.0;
        let route = Route {
            source_mac: Mac([2, 0, 0, 0, 0, 1]),
            destination_mac: Mac::of_group(*destination.ip()),
            source: SocketAddrV4::new([192, 0, 2, 7].into(), destination.port()),
            destination,
            vlan: None,
            dscp: 0,
            ttl: 1,
        };
        let first = RtpHeader { marker: false, payload_type: 112, sequence: 0, timestamp: 0, ssrc: 1 };
        Ok(Self {
            codestream,
            header: Layout::of(codestream)?.header,
            rate,
            // The gateway's payload size, so that as many packets come back as were sent.
            packer: Packer::new(Mode::Codestream, stream.settings().payload_size, rate, false, first),
            headers: HeaderTemplate::new(&route),
            pool,
            queue,
            unsent: VecDeque::new(),
            burst: Vec::with_capacity(BURST),
            packets: 0,
        })
    }

    /// Makes the packets of the next picture, and returns it. The time code in its boxes sets it apart.
    fn shoot(&mut self) -> anyhow::Result<Vec<u8>> {
        let boxes =
            jpegxs::boxes_for(&self.header, self.codestream.len(), self.rate, false, self.packer.frame());
        let segment = [&boxes, self.codestream].concat();
        let mut complete = true;
        self.packer.pack(&segment, &Layout::of(&segment)?, |_, rtp| match self.pool.allocate() {
            Some(mut mbuf) => {
                mbuf.room()[RTP_OFFSET..][..rtp.len()].copy_from_slice(rtp);
                let frame = self.headers.write(mbuf.room(), rtp.len(), Checksums::Software);
                mbuf.set_frame(frame);
                self.unsent.push_back(mbuf);
            }
            None => complete = false,
        });
        ensure!(complete, "the demo ran out of buffers");
        Ok(segment)
    }

    /// Sends a burst, unless that takes the total beyond `limit`.
    fn send(&mut self, limit: u64) {
        if self.burst.is_empty() && self.packets + BURST as u64 <= limit {
            self.burst.extend(self.unsent.drain(..self.unsent.len().min(BURST)));
        }
        self.packets += self.queue.transmit(&mut self.burst, BURST) as u64;
    }
}

struct Monitor {
    queue: RxQueue,
    burst: Vec<Mbuf>,
    assembler: Assembler,
    packets: u64,
    pictures: u64,
}

impl Monitor {
    /// Takes what has arrived, up to the end of a picture. Returns whether `expected` has ended.
    fn watch(&mut self, expected: &[u8]) -> anyhow::Result<bool> {
        if self.burst.is_empty() && self.queue.receive(&mut self.burst) == 0 {
            // The worker may be waiting for this very core.
            std::thread::yield_now();
        }
        while !self.burst.is_empty() {
            let mbuf = self.burst.remove(0);
            self.packets += 1;
            if let Some(picture) = self.assembler.push(&mbuf.frame()[Udp::parse(mbuf.frame())?.payload]) {
                ensure!(picture.segment == expected, "picture {} came back changed", self.pictures);
                self.pictures += 1;
                return Ok(true);
            }
        }
        Ok(false)
    }
}
