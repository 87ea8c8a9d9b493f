//! Makes the parity of an output, for ST 2022-5 and ST 2022-1.
//!
//! Packets fill the matrix row by row. A row's parity follows the row. The columns' parity is spread evenly over the
//! next matrix, so that it is paced with the media and a burst cannot take both a packet and its parity.

use wire::{FEC_HEADER, Parity, RTP_HEADER, RTP_OFFSET, Recovery, RtpHeader};

use crate::context::Context;
use crate::{Buffer, Channel, Fec, Io, Nanos};

/// Where the XOR of the payloads lies in a parity packet's buffer.
const PAYLOAD: usize = RTP_OFFSET + RTP_HEADER + FEC_HEADER;

/// The XOR of a row or a column so far, in the buffer that it will be sent in.
struct Line<B> {
    buffer: Option<B>,
    recovery: Recovery,
    base: u16,
    count: u16,
    longest: u16,
}

impl<B: Buffer> Line<B> {
    fn new() -> Self {
        Self { buffer: None, recovery: Recovery::default(), base: 0, count: 0, longest: 0 }
    }

    /// A line that lacks a packet is never complete, and is not sent.
    #[inline(always)]
    fn add<I: Io<Buffer = B>>(&mut self, packet: &[u8], sequence: u16, context: &mut Context<'_, I>) {
        if self.buffer.is_none() {
            *self = Self { buffer: context.allocate(PAYLOAD), base: sequence, ..Self::new() };
        }
        let payload = &packet[RTP_HEADER..];
        let room = self.buffer.as_mut().and_then(|it| it.room().get_mut(PAYLOAD..PAYLOAD + payload.len()));
        let Some(room) = room else { return };
        let common = payload.len().min(self.longest.into());
        if common > 0 {
            I::xor_into(room, &payload[..common]);
        }
        if common < payload.len() {
            room[common..].copy_from_slice(&payload[common..]);
            self.longest = payload.len() as u16;
        }
        self.recovery.toggle(Recovery::of(packet));
        self.count += 1;
    }

    fn release(&mut self, io: &mut impl Io<Buffer = B>) {
        self.buffer.take().into_iter().for_each(|buffer| io.release(buffer));
    }
}

pub(super) struct ParityEncoder<B> {
    pub(super) fec: Fec,
    columns: Box<[Line<B>]>,
    row: Line<B>,
    /// The columns of the matrix before, and how many of them have had their turn.
    finished: Box<[Line<B>]>,
    turn: usize,
    /// The place of the next packet, and the places until the next finished column is sent.
    at_column: usize,
    at_row: u16,
    until_turn: u16,
    /// The header of the latest packet.
    latest: Option<RtpHeader>,
    /// The next sequence numbers of the columns' flow and of the rows'.
    sequences: [u16; 2],
}

impl<B: Buffer> ParityEncoder<B> {
    pub(super) fn new(fec: Fec) -> Self {
        let columns = || (0..fec.columns()).map(|_| Line::new()).collect();
        Self {
            fec,
            columns: columns(),
            row: Line::new(),
            finished: columns(),
            turn: fec.columns().into(),
            at_column: 0,
            at_row: 0,
            until_turn: 0,
            latest: None,
            sequences: [0; 2],
        }
    }

    /// The most buffers that it holds, once it has had a packet.
    pub(super) fn held(&self) -> usize {
        if self.latest.is_some() { 2 * self.columns.len() + 1 } else { 0 }
    }

    /// Adds a packet that is about to be sent. [`advance`](Self::advance) must follow once it has been.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        packet: &[u8],
        header: RtpHeader,
        outputs: u16,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) {
        let same_sender = self.latest.filter(|latest| latest.ssrc == header.ssrc);
        match same_sender.map(|latest| header.sequence.wrapping_sub(latest.sequence)) {
            Some(1) => {}
            // Packets that the stream omits keep their places, so that only their own rows and columns have no parity.
            Some(step @ 2..) if step <= self.fec.columns() * self.fec.rows() => {
                (1..step).for_each(|_| self.advance(outputs, None, context));
            }
            _ => {
                self.flush(outputs, context);
                self.release(context.io);
                context.needs_review = true;
            }
        }
        self.latest = Some(header);
        self.columns[self.at_column].add(packet, header.sequence, context);
        if self.fec.has_row_parity() {
            self.row.add(packet, header.sequence, context);
        }
    }

    /// Moves on to the next place, and sends the parity that is due with the packet that leaves at `departure`.
    #[inline(always)]
    pub(super) fn advance(
        &mut self,
        outputs: u16,
        departure: Option<Nanos>,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) {
        if self.until_turn == 0 {
            self.until_turn = self.fec.rows();
            self.send_next_column(outputs, departure, context);
        }
        (self.until_turn, self.at_column) = (self.until_turn - 1, self.at_column + 1);
        if self.at_column == self.columns.len() {
            let row = std::mem::replace(&mut self.row, Line::new());
            self.send(row, Channel::RowParity(outputs), departure, context);
            (self.at_column, self.at_row) = (0, self.at_row + 1);
        }
        if self.at_row == self.fec.rows() {
            std::mem::swap(&mut self.columns, &mut self.finished);
            (self.at_row, self.turn) = (0, 0);
        }
    }

    fn send_next_column(
        &mut self,
        outputs: u16,
        departure: Option<Nanos>,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) {
        let Some(column) = self.finished.get_mut(self.turn) else { return };
        let column = std::mem::replace(column, Line::new());
        self.turn += 1;
        self.send(column, Channel::ColumnParity(outputs), departure, context);
    }

    #[inline]
    fn send(
        &mut self,
        line: Line<B>,
        channel: Channel,
        departure: Option<Nanos>,
        context: &mut Context<'_, impl Io<Buffer = B>>,
    ) {
        let Some((mut buffer, latest)) = line.buffer.zip(self.latest) else { return };
        let is_row = matches!(channel, Channel::RowParity(_));
        let (offset, count) =
            if is_row { (1, self.fec.columns()) } else { (self.fec.columns(), self.fec.rows()) };
        if line.count != count {
            return context.io.release(buffer);
        }
        let sequence = &mut self.sequences[usize::from(is_row)];
        let header = RtpHeader { sequence: std::mem::replace(sequence, sequence.wrapping_add(1)), ..latest };
        let headers =
            Parity::new(line.base, offset, count, line.recovery).to_bytes(self.fec.format(), is_row, header);
        buffer.room()[RTP_OFFSET..PAYLOAD].copy_from_slice(&headers);
        context.counters.parity_packets_out += 1;
        context.send(channel, buffer, headers.len() + usize::from(line.longest), departure);
    }

    /// Sends the finished columns at once, since no packets are coming for them to follow.
    #[cold]
    pub(super) fn flush(&mut self, outputs: u16, context: &mut Context<'_, impl Io<Buffer = B>>) {
        while self.turn < self.finished.len() {
            self.send_next_column(outputs, None, context);
        }
    }

    /// Gives up the matrix. Returns whether one had been begun.
    #[cold]
    pub(super) fn release(&mut self, io: &mut impl Io<Buffer = B>) -> bool {
        self.columns
            .iter_mut()
            .chain(&mut self.finished)
            .chain([&mut self.row])
            .for_each(|it| it.release(io));
        (self.at_column, self.at_row, self.until_turn, self.turn) = (0, 0, 0, self.finished.len());
        self.latest.take().is_some()
    }
}
