//! The RTCP packets of RIST Simple Profile (VSF TR-06-1, section 5), which the workers read and write themselves.

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
const APPLICATION: u8 = 204;
const TRANSPORT_FEEDBACK: u8 = 205;
/// The subtypes of the application packets, and the format of the generic NACK (RFC 4585, section 6.2.1).
const RANGE_NACK: u8 = 0;
const ECHO_REQUEST: u8 = 2;
const ECHO_RESPONSE: u8 = 3;
const BITMASK_NACK: u8 = 1;
const NAME: &[u8; 4] = b"RIST";
const CNAME: u8 = 1;

/// One packet of a compound RTCP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RtcpItem<'a> {
    /// A request to resend packets of this SSRC, in either form.
    Nack(u32, Nack<'a>),
    /// A request to return this timestamp and this padding at once.
    EchoRequest(u64, &'a [u8]),
    /// The answer to such a request: its timestamp, and the microseconds for which the peer kept it.
    EchoResponse(u64, u32),
    /// Any other packet, such as a report.
    Other,
}

/// The sequence numbers that one NACK asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nack<'a> {
    words: &'a [[u8; 4]],
    is_bitmask: bool,
}

impl Nack<'_> {
    /// Calls `take` with the first number and the length of each run of numbers.
    pub fn for_each_run(self, mut take: impl FnMut(u16, u32)) {
        for &[a, b, c, d] in self.words {
            let (first, more) = (u16::from_be_bytes([a, b]), u32::from(u16::from_be_bytes([c, d])));
            if self.is_bitmask {
                let lost = (0..=16).filter(|bit| (more << 1 | 1) >> bit & 1 == 1);
                lost.for_each(|bit| take(first.wrapping_add(bit), 1));
            } else {
                take(first, more + 1);
            }
        }
    }
}

/// A compound RTCP packet whose lengths have been checked.
#[derive(Clone, Copy, Debug)]
pub struct Compound<'a>(&'a [u8]);

impl<'a> Compound<'a> {
    /// Returns `None` unless the whole datagram is well-formed RTCP.
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let mut rest = datagram;
        while !rest.is_empty() {
            rest = split_item(rest)?.1;
        }
        Self::origin(datagram).map(|_| Self(datagram))
    }

    /// The SSRC of the participant that sent a datagram, and whether it begins with a sender report. SRTCP leaves
    /// both in the clear. Returns `None` if the datagram does not begin as RTCP does.
    pub fn origin(datagram: &[u8]) -> Option<(u32, bool)> {
        let &[0x80..=0xBF, kind @ 192..=223, _, _, ssrc @ ..] = datagram.first_chunk::<8>()? else {
            return None;
        };
        Some((u32::from_be_bytes(ssrc), kind == SENDER_REPORT))
    }

    /// The packets in it.
    pub fn items(mut self) -> impl Iterator<Item = RtcpItem<'a>> {
        std::iter::from_fn(move || split_item(self.0).map(|(item, rest)| (self.0 = rest, item).1))
    }
}

fn split_item(bytes: &[u8]) -> Option<(RtcpItem<'_>, &[u8])> {
    let (&[first, kind @ 192..=223, high, low], rest) = bytes.split_first_chunk()? else { return None };
    let (body, rest) = rest.split_at_checked(4 * usize::from(u16::from_be_bytes([high, low])))?;
    let padding = if first & 0x20 == 0 { 0 } else { usize::from(*body.last()?) };
    let words = body.get(..body.len().checked_sub(padding).filter(|_| first >> 6 == 2)?)?.as_chunks::<4>().0;
    let number = |at: usize| words.get(at).copied().map(u32::from_be_bytes);
    let timestamp = || Some(u64::from(number(2)?) << 32 | u64::from(number(3)?));
    let item = match (kind, first & 0x1F) {
        (TRANSPORT_FEEDBACK, BITMASK_NACK) => {
            RtcpItem::Nack(number(1)?, Nack { words: &words[2..], is_bitmask: true })
        }
        (APPLICATION, _) if words.get(1) != Some(NAME) => RtcpItem::Other,
        (APPLICATION, RANGE_NACK) => {
            RtcpItem::Nack(number(0)?, Nack { words: &words[2..], is_bitmask: false })
        }
        (APPLICATION, ECHO_REQUEST) => RtcpItem::EchoRequest(timestamp()?, words.get(5..)?.as_flattened()),
        (APPLICATION, ECHO_RESPONSE) => RtcpItem::EchoResponse(timestamp()?, number(4)?),
        _ => RtcpItem::Other,
    };
    Some((item, rest))
}

/// Writes a compound RTCP packet, which must begin with a report and a CNAME. A packet that does not fit is left out.
pub struct CompoundWriter<'a> {
    room: &'a mut [u8],
    written: usize,
    ssrc: [u8; 4],
}

impl<'a> CompoundWriter<'a> {
    /// The most runs in one range NACK.
    pub const MAX_RANGES: usize = 16;

    /// Starts a packet from the participant `ssrc`.
    pub fn new(room: &'a mut [u8], ssrc: u32) -> Self {
        Self { room, written: 0, ssrc: ssrc.to_be_bytes() }
    }

    /// The length of the compound packet so far.
    pub fn written(&self) -> usize {
        self.written
    }

    fn add(&mut self, kind: u8, count: u8, parts: &[&[u8]]) {
        let words = parts.iter().map(|part| part.len()).sum::<usize>().div_ceil(4);
        let Some(packet) = self.room.get_mut(self.written..self.written + 4 + 4 * words) else { return };
        packet.fill(0);
        let header = [0x80 | count, kind, (words >> 8) as u8, words as u8];
        let bytes = header.iter().chain(parts.iter().copied().flatten());
        packet.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
        self.written += packet.len();
    }

    /// Adds a receiver report with no block.
    pub fn empty_report(&mut self) {
        self.add(RECEIVER_REPORT, 0, &[&{ self.ssrc }]);
    }

    /// Adds a sender report (RFC 3550, section 6.4.1). `counts` are those of packets and of payload bytes.
    pub fn sender_report(&mut self, ntp_time: u64, timestamp: u32, counts: [u32; 2]) {
        let numbers = [timestamp, counts[0], counts[1]].map(u32::to_be_bytes);
        self.add(SENDER_REPORT, 0, &[&{ self.ssrc }, &ntp_time.to_be_bytes(), numbers.as_flattened()]);
    }

    /// Adds the canonical name, of which the first 255 bytes are used.
    pub fn cname(&mut self, name: &str) {
        let name = &name.as_bytes()[..name.len().min(255)];
        self.add(SOURCE_DESCRIPTION, 1, &[&{ self.ssrc }, &[CNAME, name.len() as u8], name, &[0]]);
    }

    /// Adds a bitmask NACK, unless there is no word. A word is a lost number, and a mask of the 16 after it.
    pub fn bitmask_nack(&mut self, media_ssrc: u32, words: &[[u8; 4]]) {
        if !words.is_empty() {
            let parts: [&[u8]; 3] = [&{ self.ssrc }, &media_ssrc.to_be_bytes(), words.as_flattened()];
            self.add(TRANSPORT_FEEDBACK, BITMASK_NACK, &parts);
        }
    }

    /// Adds a range NACK, unless there is no word. A word is a lost number, and how many more follow it.
    pub fn range_nack(&mut self, media_ssrc: u32, words: &[[u8; 4]]) {
        if !words.is_empty() {
            self.add(APPLICATION, RANGE_NACK, &[&media_ssrc.to_be_bytes(), NAME, words.as_flattened()]);
        }
    }

    /// Asks the peer to return `timestamp`.
    pub fn echo_request(&mut self, media_ssrc: u32, timestamp: u64) {
        self.add(
            APPLICATION,
            ECHO_REQUEST,
            &[&media_ssrc.to_be_bytes(), NAME, &timestamp.to_be_bytes(), &[0; 4]],
        );
    }

    /// Answers an echo request that has only just come.
    pub fn echo_response(&mut self, media_ssrc: u32, timestamp: u64, padding: &[u8]) {
        let parts: [&[u8]; 5] = [&media_ssrc.to_be_bytes(), NAME, &timestamp.to_be_bytes(), &[0; 4], padding];
        self.add(APPLICATION, ECHO_RESPONSE, &parts);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn asked(datagram: &[u8]) -> Vec<(u32, u16, u32)> {
        let mut runs = Vec::new();
        for item in Compound::parse(datagram).unwrap().items() {
            if let RtcpItem::Nack(ssrc, nack) = item {
                nack.for_each_run(|first, count| runs.push((ssrc, first, count)));
            }
        }
        runs
    }

    #[test]
    fn both_forms_of_nack_are_written_and_read() {
        let mut room = [0xEE; 200];
        let mut writer = CompoundWriter::new(&mut room, 7);
        writer.empty_report();
        writer.cname("ab");
        writer.bitmask_nack(8, &[[0xFF, 0xFF, 0x80, 0x01]]);
        writer.range_nack(9, &[[0, 5, 0xFF, 0xFF]]);
        let length = writer.written();
        let expected = b"\x80\xC9\0\x01\0\0\0\x07\x81\xCA\0\x03\0\0\0\x07\x01\x02ab\0\0\0\0\
            \x81\xCD\0\x03\0\0\0\x07\0\0\0\x08\xFF\xFF\x80\x01\x80\xCC\0\x03\0\0\0\x09RIST\0\x05\xFF\xFF";
        assert_eq!(&room[..length], expected);
        assert_eq!(asked(expected), [(8, 65_535, 1), (8, 0, 1), (8, 15, 1), (9, 5, 65_536)]);
        let whole: Vec<_> = (0..length).filter(|&end| Compound::parse(&expected[..end]).is_some()).collect();
        assert_eq!(whole, [8, 24, 40]);
    }

    #[test]
    fn an_echo_is_returned_with_its_padding() {
        let request = b"\x82\xCC\0\x06\0\0\0\x08RIST\0\0\0\x01\0\0\0\x02\0\0\0\0pads";
        let items: Vec<_> = Compound::parse(request).unwrap().items().collect();
        assert_eq!(items, [RtcpItem::EchoRequest(1 << 32 | 2, b"pads")]);
        let mut room = [0; 28];
        CompoundWriter::new(&mut room, 7).echo_response(8, 1 << 32 | 2, b"pads");
        assert_eq!((room[0], &room[1..]), (0x83, &request[1..]));
    }
}
