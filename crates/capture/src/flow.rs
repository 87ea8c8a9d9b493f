//! A JPEG XS flow that a capture holds.

use std::net::SocketAddrV4;

use engine::{FlowProtection, InputFormat};
use jpegxs::FrameRate;
use wire::Route;

use crate::link::LinkReport;

/// The JPEG XS packets to one address and port, from whichever sender.
#[derive(Clone)]
pub(crate) struct Flow {
    pub(crate) route: Route,
    pub(crate) format: InputFormat,
    pub(crate) rate: Option<FrameRate>,
    /// Whether any picture of the flow is interlaced.
    pub(crate) interlaced: bool,
    /// The destination of the other leg of an ST 2022-7 pair.
    pub(crate) second_leg: Option<SocketAddrV4>,
    /// By leg: how it is protected, if it is.
    pub(crate) links: [Option<LinkReport>; 2],
    /// The flow of another encoder, which takes over if this one fails.
    pub(crate) backup: Option<Box<Flow>>,
}

/// Makes the second flow of each of `backups` the backup of the first. If only one of the two is in the capture, the
/// other is a source that is down.
pub(crate) fn join_backups(flows: &mut Vec<Flow>, backups: &[[SocketAddrV4; 2]]) -> Result<(), SocketAddrV4> {
    for &[main, backup] in backups {
        let [found_main, found_backup] = [main, backup]
            .map(|address| flows.iter().find(|flow| flow.route.destination == address).cloned());
        let known = found_main.clone().or(found_backup.clone()).ok_or(main)?;
        let absent = |destination| {
            tracing::warn!("the capture has no JPEG XS flow to {destination}, so that source is down");
            Flow {
                route: Route { destination, ..known.route },
                second_leg: None,
                links: [None, None],
                ..known.clone()
            }
        };
        let backup_flow = Some(found_backup.unwrap_or_else(|| absent(backup)).into());
        let joined = Flow { backup: backup_flow, ..found_main.unwrap_or_else(|| absent(main)) };
        flows.retain(|flow| ![main, backup].contains(&flow.route.destination));
        flows.push(joined);
    }
    Ok(())
}

impl Flow {
    /// The destination of each leg.
    pub(crate) fn legs(&self) -> impl Iterator<Item = SocketAddrV4> + use<> {
        [self.route.destination].into_iter().chain(self.second_leg)
    }

    pub(crate) fn protection(&self, leg: usize) -> FlowProtection {
        self.links[leg].as_ref().map(|link| link.protection.clone()).unwrap_or_default()
    }
}
