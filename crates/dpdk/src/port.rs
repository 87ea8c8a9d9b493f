//! Ethernet devices, their queues and their flow rules.

use std::ffi::{CStr, c_void};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::{Arc, Mutex, PoisonError};

use dpdk_sys as sys;

use crate::error::{Error, c_string, check};
use crate::mbuf::forget_front;
use crate::{Eal, Mbuf, Pool};

/// The most ports that the installed DPDK supports.
pub const MAX_PORTS: usize = sys::XS_MAX_PORTS as usize;

/// The ports that have an owner. DPDK's control calls are not thread-safe, so this also orders them.
static OWNED: Mutex<Vec<u16>> = Mutex::new(Vec::new());

fn control<T>(call: impl FnOnce(&mut Vec<u16>) -> T) -> T {
    call(&mut OWNED.lock().unwrap_or_else(PoisonError::into_inner))
}

/// The only owner of a probed device, which is stopped and closed when dropped.
pub struct Device {
    id: u16,
    started: bool,
    gathers: bool,
}

/// What a device is, and what its driver can do.
#[non_exhaustive]
pub struct DeviceInfo {
    /// The name of the DPDK driver, such as `net_pcap`.
    pub driver: String,
    /// The device's own MAC address.
    pub mac: [u8; 6],
    /// The most RX queues that can be set up.
    pub max_rx_queues: usize,
    /// The most TX queues that can be set up.
    pub max_tx_queues: usize,
    /// The largest MTU that can be set, in bytes.
    pub max_mtu: usize,
    /// Whether the device can compute the IPv4 and UDP checksums of the packets that it sends.
    pub checksum_offload: bool,
    /// Whether the device can hold each packet until a given time.
    pub launch_time: bool,
    /// Whether the device can stamp each packet with its time of arrival.
    pub receive_time: bool,
    /// Whether the device can send a packet that is a chain of buffers.
    pub gather: bool,
    /// The NUMA node that the device is attached to, if that is known.
    pub numa_node: Option<u32>,
}

/// The queues and offloads with which a device is started.
pub struct PortSetup {
    /// The pool of each RX queue. One queue is made for each entry.
    pub rx_pools: Vec<Pool>,
    /// The number of TX queues to make.
    pub tx_queues: u16,
    /// The number of descriptors to ask for in each queue's ring.
    pub descriptors: u16,
    /// The MTU in bytes, or `None` to keep the driver's default.
    pub mtu: Option<u16>,
    /// Whether to accept frames longer than a buffer, as chains, if the driver can.
    pub scatter: bool,
    /// Whether to turn on the offload of outgoing IPv4 and UDP checksums.
    pub checksum_offload: bool,
    /// Whether to turn on sending at a given time.
    pub launch_time: bool,
    /// Whether to turn on timestamps of arrival.
    pub receive_time: bool,
}

/// What the device itself dropped.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct PortStats {
    /// The packets that were dropped because an RX queue was full.
    pub missed: u64,
    /// The times that the driver could not get a buffer to receive into.
    pub no_mbuf: u64,
    /// The packets that arrived with errors.
    pub rx_errors: u64,
    /// The packets that could not be sent.
    pub tx_errors: u64,
}

impl Device {
    /// Takes the device with this PCI address or virtual device name.
    pub fn claim(_: Eal, name: &str) -> Result<Self, Error> {
        let name = c_string(name)?;
        control(|owned| {
            let mut id = 0;
            // SAFETY: the environment is set up, and both pointers outlive the call.
            check(unsafe { sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id) })?;
            if owned.contains(&id) {
                return Err(Error::INVALID);
            }
            owned.push(id);
            Ok(Self { id, started: false, gathers: false })
        })
    }

    /// Asks the driver for the device's identity and capabilities.
    pub fn info(&self) -> Result<DeviceInfo, Error> {
        let mut info = sys::xs_port_info::default();
        // SAFETY: the port is open, and on success the shim gives a terminated driver name.
        let (driver, socket, gather) = control(|_| unsafe {
            check(sys::xs_port_info(self.id, &mut info))?;
            Ok((
                CStr::from_ptr(info.driver).to_string_lossy().into_owned(),
                sys::rte_eth_dev_socket_id(self.id),
                sys::xs_port_can_gather(self.id),
            ))
        })?;
        Ok(DeviceInfo {
            driver,
            mac: info.mac,
            max_rx_queues: info.max_rx_queues.into(),
            max_tx_queues: info.max_tx_queues.into(),
            max_mtu: info.max_mtu.into(),
            checksum_offload: info.checksum_offload,
            launch_time: info.launch_time,
            receive_time: info.receive_time,
            gather,
            numa_node: socket.try_into().ok(),
        })
    }

    /// Sets whether the device is to be started so that it can send chains, which needs [`DeviceInfo::gather`].
    pub fn set_gather(&mut self, gathers: bool) {
        self.gathers = gathers;
    }

    /// Sets up and starts the device. It stays open until the port and all its queues are dropped.
    pub fn start(mut self, setup: &PortSetup) -> Result<(Port, Vec<RxQueue>, Vec<TxQueue>), Error> {
        let pools: Vec<_> = setup.rx_pools.iter().map(|pool| pool.as_ptr()).collect();
        let raw = sys::xs_port_setup {
            rx_queues: pools.len().try_into().map_err(|_| Error::INVALID)?,
            tx_queues: setup.tx_queues,
            descriptors: setup.descriptors,
            mtu: setup.mtu.unwrap_or(0),
            scatter: setup.scatter,
            checksum_offload: setup.checksum_offload,
            launch_time: setup.launch_time,
            receive_time: setup.receive_time,
        };
        // SAFETY: the port is open and stopped, and there is a live pool for each RX queue.
        control(|_| unsafe {
            check(sys::xs_port_configure(self.id, &raw, self.gathers, pools.as_ptr()))?;
            check(sys::rte_eth_dev_start(self.id))
        })?;
        self.started = true;
        let (port, device) = (self.id, Arc::new(self));
        let queue = |index| Queue { port, index, _device: device.clone() };
        let rx = (0..raw.rx_queues).map(queue).map(RxQueue).collect();
        let tx = (0..raw.tx_queues).map(queue).map(TxQueue).collect();
        Ok((Port(device), rx, tx))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        control(|owned| {
            // SAFETY: every queue holds the device alive, so none is in use any more.
            unsafe {
                if self.started {
                    sys::rte_eth_dev_stop(self.id);
                }
                sys::rte_eth_dev_close(self.id);
            }
            owned.retain(|&id| id != self.id);
        });
    }
}

/// The control side of a started device.
pub struct Port(Arc<Device>);

impl Port {
    /// Receives these multicast addresses by the narrowest filter that the driver has. Returns that filter's
    /// name: `list`, `addresses`, `all-multicast` or `promiscuous`.
    pub fn receive_groups(&self, macs: &[[u8; 6]]) -> Result<&'static str, Error> {
        let (id, count) = (self.0.id, macs.len() as u32);
        // SAFETY: the port is open, and the addresses outlive the calls, which copy them.
        control(|_| unsafe {
            let add_each = |_| {
                macs.iter().try_for_each(|mac| check(sys::xs_port_add_address(id, mac.as_ptr())).map(drop))
            };
            check(sys::xs_port_set_groups(id, macs.as_ptr().cast(), count))
                .map(|_| "list")
                .or_else(|error| add_each(error).map(|()| "addresses"))
                .or_else(|_| check(sys::rte_eth_allmulticast_enable(id)).map(|_| "all-multicast"))
                .or_else(|_| check(sys::rte_eth_promiscuous_enable(id)).map(|_| "promiscuous"))
        })
    }

    /// Has the NIC deliver a flow to one RX queue, until the port is closed.
    pub fn steer(
        &self,
        source: Option<Ipv4Addr>,
        destination: SocketAddrV4,
        queue: u16,
    ) -> Result<(), Error> {
        self.add_rule(source, destination, queue).map(|mut rule| rule.handle = std::ptr::null_mut())
    }

    /// Has the NIC deliver a flow to one RX queue, until the rule is dropped.
    pub fn add_rule(
        &self,
        source: Option<Ipv4Addr>,
        destination: SocketAddrV4,
        queue: u16,
    ) -> Result<FlowRule, Error> {
        let (source, address) = (source.map_or(0, Ipv4Addr::to_bits), destination.ip().to_bits());
        let (id, udp_port, mut handle) = (self.0.id, destination.port(), std::ptr::null_mut());
        // SAFETY: the port is open, and `handle` outlives the call.
        control(|_| check(unsafe { sys::xs_port_steer(id, source, address, udp_port, queue, &mut handle) }))?;
        Ok(FlowRule { handle, device: self.0.clone() })
    }

    /// Whether the driver reports that the link is up.
    pub fn link_is_up(&self) -> bool {
        // SAFETY: the port is open.
        control(|_| unsafe { sys::xs_port_link_is_up(self.0.id) })
    }

    /// The NIC's clock, in its own unit.
    pub fn clock(&self) -> Result<u64, Error> {
        let mut time = 0;
        // SAFETY: the port is open, and `time` outlives the call.
        control(|_| check(unsafe { sys::xs_port_clock(self.0.id, &mut time) }))?;
        Ok(time)
    }

    /// Starts the NIC's PTP clock.
    pub fn enable_timesync(&self) -> Result<(), Error> {
        // SAFETY: the port is open.
        control(|_| check(unsafe { sys::rte_eth_timesync_enable(self.0.id) })).map(drop)
    }

    /// The NIC's PTP clock, in nanoseconds.
    pub fn timesync_time(&self) -> Result<u64, Error> {
        let mut time = 0;
        // SAFETY: the port is open, and `time` outlives the call.
        control(|_| check(unsafe { sys::xs_port_timesync_time(self.0.id, &mut time) }))?;
        Ok(time)
    }

    /// Reads the driver's extended statistic with this name, if it has one.
    pub fn xstat(&self, name: &str) -> Option<u64> {
        let (name, mut value) = (c_string(name).ok()?, 0);
        // SAFETY: the port is open, and both pointers outlive the call.
        control(|_| check(unsafe { sys::xs_port_xstat(self.0.id, name.as_ptr(), &mut value) })).ok()?;
        Some(value)
    }

    /// Reads the device's running totals of drops and errors.
    pub fn stats(&self) -> Result<PortStats, Error> {
        let mut raw = sys::xs_port_stats::default();
        // SAFETY: the port is open, and `raw` outlives the call.
        control(|_| check(unsafe { sys::xs_port_stats(self.0.id, &mut raw) }))?;
        Ok(PortStats {
            missed: raw.missed,
            no_mbuf: raw.no_mbuf,
            rx_errors: raw.rx_errors,
            tx_errors: raw.tx_errors,
        })
    }
}

/// A rule in the NIC that steers one flow to an RX queue. Dropping this removes the rule.
pub struct FlowRule {
    handle: *mut c_void,
    device: Arc<Device>,
}

// SAFETY: the handle is used only under the lock on control calls.
unsafe impl Send for FlowRule {}

impl Drop for FlowRule {
    fn drop(&mut self) {
        if !self.handle.is_null() {
            // SAFETY: the rule holds its port open, and is destroyed only here.
            control(|_| unsafe { sys::xs_port_unsteer(self.device.id, self.handle) });
        }
    }
}

struct Queue {
    port: u16,
    index: u16,
    _device: Arc<Device>,
}

/// The only handle to one receive queue. It keeps its device open.
pub struct RxQueue(Queue);

impl RxQueue {
    /// Appends what has arrived, up to the vector's capacity, and returns how many.
    #[inline]
    pub fn receive(&mut self, packets: &mut Vec<Mbuf>) -> usize {
        let spare = packets.spare_capacity_mut();
        let most = spare.len().min(u16::MAX.into()) as u16;
        // SAFETY: the queue is started and ours alone; the driver writes `count` mbufs, now ours.
        unsafe {
            let count = sys::xs_rx_burst(self.0.port, self.0.index, spare.as_mut_ptr().cast(), most).into();
            packets.set_len(packets.len() + count);
            count
        }
    }
}

/// The only handle to one transmit queue. It keeps its device open.
pub struct TxQueue(Queue);

impl TxQueue {
    /// Removes as many packets from the front as the port takes, up to `most`, and returns how many.
    #[inline]
    pub fn transmit(&mut self, packets: &mut Vec<Mbuf>, most: usize) -> usize {
        /// Some drivers put an array of the burst's size on the stack.
        const BURST: usize = 64;
        let (most, mut taken) = (most.min(packets.len()), 0);
        for burst in packets[..most].chunks_mut(BURST) {
            // SAFETY: the queue is started and ours alone, and the burst holds this many mbufs.
            let count = usize::from(unsafe {
                sys::xs_tx_burst(self.0.port, self.0.index, burst.as_mut_ptr().cast(), burst.len() as u16)
            });
            taken += count;
            if count < burst.len() {
                break;
            }
        }
        if taken > 0 {
            // SAFETY: the driver took exactly these packets, which were all in the vector.
            unsafe { forget_front(packets, taken) };
        }
        taken
    }
}
