//! The way out for the packets of protected streams: their media, and the parity, resends and RTCP beside it.

use engine::{Channel, Outgoing, StreamId};

use super::Egress;
use super::fan_out::{Leaving, Selection};
use crate::packet::Packet;
use crate::shared::TxMeta;
use crate::tx::destination::PortPair;

impl Egress {
    #[inline(always)]
    pub(super) fn send_protected(&mut self, stream: StreamId, channel: Channel, packet: Outgoing<Packet>) {
        let Outgoing { buffer: Packet(mbuf), rtp_len, data_len, arrived, due, departure, .. } = packet;
        let (outputs, ports) = match channel {
            Channel::Media(outputs) | Channel::Resend(outputs) => (outputs, PortPair::Media),
            Channel::ColumnParity(outputs) => (outputs, PortPair::Columns),
            Channel::RowParity(outputs) => (outputs, PortPair::Rows),
            Channel::SenderRtcp(outputs) => (outputs, PortPair::Rtcp),
            Channel::ReceiverRtcp(leg) => return self.send_back(stream, leg.into(), mbuf, rtp_len),
            _ => return self.cache.put(mbuf),
        };
        let is_media = matches!(channel, Channel::Media(_));
        if is_media && outputs & 1 == 1 {
            self.count_departure(stream, arrived, due, departure);
        }
        let (departure, output) = (due.map_or(0, |_| departure), outputs.trailing_zeros() as u8);
        let (packet_id, data_len, worker) = (self.packet_id, data_len as u16, self.drops.worker);
        let meta = TxMeta { stream, departure, packet_id, data_len, worker, output, is_media };

        let destinations = self.drops.outputs.of(stream);
        if let Some(only) = destinations.get(usize::from(output)).filter(|_| outputs.is_power_of_two()) {
            let (tx_port, mut mbuf) = (&mut self.tx_ports[usize::from(only.port)], mbuf);
            // A resend must not add to a backlog that live packets are waiting in.
            if matches!(channel, Channel::Resend(_)) && tx_port.link_up && !tx_port.keeps_up() {
                tx_port.counters.dropped_output_full += 1;
                return self.cache.put(mbuf);
            }
            if only.open
                && tx_port.keeps_up()
                && self.ready.is_empty()
                && self.tap.as_ref().is_none_or(|it| it.0 != stream)
            {
                only.address_beside(&mut mbuf, rtp_len, None, ports);
                return tx_port.push(mbuf, meta);
            }
            let selection = Selection { outputs, ports };
            return self.make_ready(Leaving {
                mbuf,
                meta,
                data_sum: None,
                rtp_len: rtp_len as u16,
                selection,
            });
        }
        let is_for_all = outputs.trailing_ones() as usize >= destinations.len();
        let selection = Selection { outputs: if is_for_all { u16::MAX } else { outputs }, ports };
        self.make_ready(Leaving { mbuf, meta, data_sum: None, rtp_len: rtp_len as u16, selection });
    }

    fn send_back(&mut self, stream: StreamId, leg: usize, mut mbuf: dpdk::Mbuf, length: usize) {
        let path =
            self.return_paths[stream.index()].get(leg).and_then(Option::as_ref).map(|it| &it.destination);
        let Some(path) = path.filter(|path| path.open) else { return self.cache.put(mbuf) };
        let tx_port = &mut self.tx_ports[usize::from(path.port)];
        if !tx_port.link_up || tx_port.waiting() >= crate::shared::BACKLOG {
            return self.cache.put(mbuf);
        }
        path.address(&mut mbuf, length, None);
        if let Some((_, tap)) = self.tap.as_mut().filter(|tap| tap.0 == stream) {
            tap.input(mbuf.frame(), self.now);
        }
        let (packet_id, worker) = (self.packet_id, self.drops.worker);
        tx_port.push(
            mbuf,
            TxMeta { stream, departure: 0, packet_id, data_len: 0, worker, output: 0, is_media: false },
        );
    }
}
