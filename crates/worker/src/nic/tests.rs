//! The calls that the gateway makes, held against models of the drivers.

use std::net::{Ipv4Addr, SocketAddrV4};

use config::LaunchTime::{self, Auto, Hardware, Software};
use dpdk::{Calibration, Clock};
use model::PortReport;
use wire::Mac;

use super::models::{Kind, ModelNic};
use super::{Driver, Features, Flow, Nic, PciDevice, Request};
use crate::error::PortError;

const MILLISECOND: u64 = 1_000_000;

fn request(kind: Kind, launch_time: LaunchTime) -> Request {
    let pci =
        PciDevice { address: "0000:17:00.0".into(), id: Some(kind.identity().1), ..PciDevice::default() };
    Request { launch_time, gather: true, pci: Some(pci), ..Request::default() }
}

fn features(kind: Kind, request: Request) -> Result<Features, PortError> {
    Features::choose(request, Driver::of_nic(kind.identity().0), &kind.info())
}

fn clock() -> Clock {
    Calibration::begin().finish()
}

fn start_on(model: &ModelNic, kind: Kind, request: Request) -> Result<Nic<ModelNic>, PortError> {
    Ok(Nic::start(model.clone(), features(kind, request)?, Vec::new(), 1, &mut clock())?.0)
}

fn start(kind: Kind, request: Request) -> (ModelNic, Nic<ModelNic>) {
    let model = ModelNic::new(kind);
    let nic = start_on(&model, kind, request).unwrap_or_else(|error| panic!("{kind:?}: {error}"));
    (model, nic)
}

fn report() -> PortReport {
    PortReport::new("a", "", Mac::default(), Ipv4Addr::UNSPECIFIED, false)
}

fn flow(number: u32) -> Flow {
    let destination = SocketAddrV4::new(Ipv4Addr::from_bits(0xEF01_0000 + number), 5004);
    Flow { source: None, destination, queue: None }
}

fn flows(numbers: impl IntoIterator<Item = u32>) -> Vec<Flow> {
    numbers.into_iter().map(flow).collect()
}

#[test]
fn only_a_connectx_is_isolated_and_it_has_a_rule_for_every_flow_even_on_one_queue() {
    for kind in Kind::ALL {
        let (model, mut nic) = start(kind, request(kind, Auto));
        nic.receive(&flows(0..3), &mut report());
        let (state, is_connectx) = (model.state.borrow(), kind == Kind::ConnectX7);
        assert_eq!(
            (state.is_isolated, state.rules.len()),
            (is_connectx, 3 * usize::from(is_connectx)),
            "{kind:?}"
        );
    }
}

#[test]
fn a_thousand_changes_of_one_group_never_interrupt_another_nor_fill_the_filter() {
    for kind in Kind::ALL {
        let ((model, mut nic), mut report) = (start(kind, request(kind, Software)), report());
        nic.receive(&flows([0]), &mut report);
        model.state.borrow_mut().watched = Some(flow(0).destination);
        for number in 1..1000 {
            nic.receive(&flows([0, number]), &mut report);
            assert!(model.receives(flow(number).destination), "{kind:?}");
        }
        assert!(!model.state.borrow().was_interrupted, "{kind:?}");
        assert_eq!(model.receives(flow(998).destination), kind == Kind::Ena, "{kind:?}");
        let filter = match kind {
            Kind::ConnectX7 => Some("rules"),
            Kind::Igc | Kind::I210 | Kind::I350 | Kind::IgbVf => Some("list"),
            Kind::Ena => None,
            _ => Some("addresses"),
        };
        assert_eq!(report.multicast_filter, filter, "{kind:?}");
    }
}

#[test]
fn a_full_filter_gives_way_to_all_multicast_only_for_as_long_as_it_must() {
    for kind in [Kind::E810, Kind::Iavf] {
        let ((model, mut nic), mut report) = (start(kind, request(kind, Software)), report());
        nic.receive(&flows([99]), &mut report);
        model.state.borrow_mut().watched = Some(flow(99).destination);
        nic.receive(&flows(0..100), &mut report);
        assert_eq!(
            (report.multicast_filter, model.state.borrow().all_multicast),
            (Some("all-multicast"), true)
        );
        nic.receive(&flows(90..100), &mut report);
        assert_eq!((report.multicast_filter, model.state.borrow().all_multicast), (Some("addresses"), false));
        assert!((90..100).all(|number| model.receives(flow(number).destination)));
        assert!(!model.state.borrow().was_interrupted);
    }
}

#[test]
fn a_rule_follows_its_flow_to_another_queue_and_a_refused_rule_is_not_counted() {
    for (kind, steered) in [(Kind::ConnectX7, 1), (Kind::E810, 1), (Kind::Iavf, 1), (Kind::Ena, 0)] {
        let ((model, mut nic), mut report) = (start(kind, request(kind, Software)), report());
        for queue in [1, 0] {
            nic.receive(&[Flow { queue: Some(queue), ..flow(1) }, flow(2)], &mut report);
            let has_rule = model.state.borrow().rules.contains(&(None, flow(1).destination, queue));
            assert_eq!((report.steered_flows, usize::from(has_rule)), (steered, steered), "{kind:?}");
        }
        nic.receive(&[], &mut report);
        assert_eq!((report.steered_flows, model.state.borrow().rules.len()), (0, 0));
    }
}

#[test]
fn every_driver_gets_its_mtu_and_the_kernel_s_never_shrinks() {
    for kind in Kind::ALL {
        let (model, _nic) = start(kind, Request { mtu: Some(9000), ..request(kind, Software) });
        assert_eq!(model.state.borrow().mtu, 9000, "{kind:?}");
    }
    for (configured, kernel, wanted) in
        [(None, 9000, 9000), (Some(1500), 9000, 9000), (Some(4000), 1500, 4000)]
    {
        let mut request = Request { mtu: configured, ..request(Kind::ConnectX7, Software) };
        request.pci.as_mut().unwrap().kernel_mtu = Some(kernel);
        assert_eq!(start(Kind::ConnectX7, request).0.state.borrow().mtu, wanted);
    }
}

#[test]
fn offers_are_taken_up_only_where_they_work() {
    for kind in Kind::ALL {
        let (model, nic) = start(kind, request(kind, Auto));
        let state = model.state.borrow();
        let wanted = (
            matches!(kind, Kind::ConnectX7 | Kind::Igc | Kind::I210),
            matches!(kind, Kind::ConnectX7 | Kind::E810 | Kind::E830),
        );
        assert_eq!((state.launch_time, state.rx_timestamps), wanted, "{kind:?}");
        assert_eq!((nic.features.launch_time, nic.features.rx_timestamps), wanted, "{kind:?}");
        assert_eq!((state.tx_checksums, state.offloads.rx_checksums), (kind != Kind::Ena, true), "{kind:?}");
        let is_virtio = kind == Kind::Virtio;
        assert_eq!(
            (state.offloads.vlan_filter, state.vlans.contains(&4094)),
            (is_virtio, is_virtio),
            "{kind:?}"
        );

        let (model, _nic) = start(kind, request(kind, Software));
        let state = model.state.borrow();
        assert!(!(state.launch_time || state.rx_timestamps || state.clock_was_set), "{kind:?}");
    }
    assert!(start(Kind::E830, request(Kind::E830, Hardware)).1.features.launch_time);
}

#[test]
fn a_connectx_7_whose_real_time_cannot_be_read_never_launches_by_another_clock() {
    let start = |launch_time| {
        let model = ModelNic::new(Kind::ConnectX7);
        model.state.borrow_mut().may_open_bar = false;
        start_on(&model, Kind::ConnectX7, request(Kind::ConnectX7, launch_time))
    };
    let nic = start(Auto).unwrap();
    assert!(!nic.features.launch_time && !nic.features.rx_timestamps && nic.clock_map().is_none());
    assert!(start(Hardware).err().unwrap().to_string().contains("0000:17:00.0/resource0"));
}

#[test]
fn an_e810_s_clock_is_left_alone_while_the_kernel_has_another_of_its_ports() {
    let mut request = request(Kind::E810, Auto);
    request.pci.as_mut().unwrap().kernel_has_sibling = true;
    let (model, nic) = start(Kind::E810, request);
    assert!(!model.state.borrow().clock_was_set && !nic.features.rx_timestamps);
}

#[test]
fn the_ports_of_igc_agree_on_launch_time_and_others_need_not() {
    let agreed = |ports: [(Kind, LaunchTime); 2]| {
        let mut features = ports.map(|(kind, setting)| features(kind, request(kind, setting)).unwrap());
        Features::agree_on_launch_time(&mut features);
        features.map(|features| features.launch_time)
    };
    assert_eq!(agreed([(Kind::Igc, Auto), (Kind::Igc, Auto)]), [true, true]);
    assert_eq!(agreed([(Kind::Igc, Auto), (Kind::Igc, Software)]), [false, false]);
    assert_eq!(agreed([(Kind::Igc, Software), (Kind::Igc, Hardware)]), [true, true]);
    assert_eq!(agreed([(Kind::I210, Auto), (Kind::I350, Software)]), [true, false]);
    assert_eq!(agreed([(Kind::Igc, Auto), (Kind::I210, Software)]), [true, false]);
    assert_eq!(agreed([(Kind::ConnectX7, Auto), (Kind::ConnectX7, Software)]), [true, false]);
}

#[test]
fn the_link_is_read_sparingly_and_one_failed_reading_is_not_a_loss() {
    let (model, mut nic) = start(Kind::E810, request(Kind::E810, Software));
    model.state.borrow_mut().failing_link_reads = 1;
    assert!((0..100).all(|turn| nic.link_speed(turn * 10 * MILLISECOND) == Some(25_000)));
    assert_eq!(model.state.borrow().link_reads, 21);
    model.state.borrow_mut().is_link_down = true;
    assert_eq!(nic.link_speed(1000 * MILLISECOND), None);
}

#[test]
fn a_connectx_s_counters_are_fetched_once_a_second() {
    let ((model, mut nic), mut report) = (start(Kind::ConnectX7, request(Kind::ConnectX7, Auto)), report());
    for turn in 0..20 {
        nic.read_clock(&mut Clock::stopped_at(turn * 100 * MILLISECOND), &mut report);
    }
    assert_eq!(model.state.borrow().counter_dumps, 2);
    assert_eq!((report.pacing_xstats.len(), report.pacing_xstats["tx_pp_jitter"]), (9, 12));
}

#[test]
fn a_reset_is_noticed() {
    let (model, nic) = start(Kind::Iavf, request(Kind::Iavf, Auto));
    assert!(!nic.was_reset());
    model.state.borrow_mut().was_reset = true;
    assert!(nic.was_reset());
}

#[test]
fn a_link_that_returns_is_a_reset_only_where_the_driver_would_not_tell_of_one() {
    for kind in Kind::ALL {
        let (model, mut nic) = start(kind, request(kind, Software));
        let resets = [true, false, true, false].into_iter().zip(0..).map(|(is_down, second)| {
            model.state.borrow_mut().is_link_down = is_down;
            nic.link_speed(second * 1000 * MILLISECOND);
            nic.was_reset()
        });
        assert_eq!(Vec::from_iter(resets), [false, false, false, kind == Kind::IgbVf], "{kind:?}");
    }
}
