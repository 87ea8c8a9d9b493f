//! Reads a `.jxs` file a picture at a time: codestreams back to back, with or without boxes.

use std::io::{self, BufRead, BufReader, Read};

use jpegxs::{Event, Layout, Malformed, Walker};

use crate::input::Pass;
use crate::probe::starts_picture;
use crate::read::Source;
use crate::{ContentError, Error, Input, ReadError, Reader};

pub(crate) struct Segment<'a> {
    /// The picture's number, counted from 1.
    pub(crate) number: u64,
    pub(crate) bytes: &'a [u8],
    pub(crate) layout: Layout,
    /// Zero bytes after EOC.
    pub(crate) padding: u64,
}

pub(crate) struct Segments<'a> {
    input: &'a Input,
    source: BufReader<Source<Pass<'a>>>,
    bytes: Vec<u8>,
    /// Bytes of the next picture that were read while looking for the end of the padding.
    ahead: Vec<u8>,
    count: u64,
    offset: u64,
}

impl<'a> Segments<'a> {
    pub(crate) fn new(input: &'a Input, pass: Pass<'a>) -> Result<Self, Error> {
        if !input.holds_codestreams() {
            return Err(input.refuse(match Reader::new(input.peek()) {
                Ok(_) => ContentError::ExpectedCodestreams,
                Err(ReadError::Empty) => ContentError::Empty,
                Err(_) => ContentError::NotJpegXs,
            }));
        }
        let source = Source::new(pass).map_err(|error| input.unreadable(error))?;
        let source = BufReader::with_capacity(1 << 16, source);
        Ok(Self { input, source, bytes: Vec::new(), ahead: Vec::new(), count: 0, offset: 0 })
    }

    pub(crate) fn next_segment(&mut self) -> Result<Option<Segment<'_>>, Error> {
        let input = self.input;
        let (number, offset) = (self.count + 1, self.offset);
        let malformed = |fault| input.refuse(ContentError::MalformedPicture { number, offset, fault });
        let mut walker = Walker::default();
        self.bytes.clear();
        self.bytes.append(&mut self.ahead);
        walker.advance(&self.bytes).map_err(malformed)?;
        loop {
            let available = self.source.fill_buf().map_err(|error| input.unreadable(error))?;
            if available.is_empty() {
                return if self.bytes.is_empty() { Ok(None) } else { Err(malformed(Malformed::Truncated)) };
            }
            let (used, event) = walker.advance(available).map_err(malformed)?;
            self.bytes.extend_from_slice(&available[..used]);
            self.source.consume(used);
            if event == Event::End {
                break;
            }
        }
        let padding = self.skip_padding().map_err(|error| input.unreadable(error))?;
        (self.count, self.offset) = (number, offset + self.bytes.len() as u64 + padding);
        let layout = Layout::of(&self.bytes).map_err(malformed)?;
        Ok(Some(Segment { number, bytes: &self.bytes, layout, padding }))
    }

    /// Skips the zeros after EOC and returns their number. Zeros that begin the length of the next picture's
    /// first box are kept.
    fn skip_padding(&mut self) -> io::Result<u64> {
        let mut zeros = 0;
        loop {
            let available = self.source.fill_buf()?;
            let run = available.iter().take_while(|&&byte| byte == 0).count();
            if run == 0 {
                break;
            }
            self.source.consume(run);
            zeros += run as u64;
        }
        self.source.by_ref().take(8).read_to_end(&mut self.ahead)?;
        if self.ahead.starts_with(&[0xFF, 0x10]) {
            return Ok(zeros);
        }
        let starts_with = |count: &u64| starts_picture(&[&[0; 3][..*count as usize], &self.ahead].concat());
        let of_box = (1..=zeros.min(3)).rev().find(starts_with).unwrap_or(0);
        self.ahead.splice(..0, std::iter::repeat_n(0, of_box as usize));
        Ok(zeros - of_box)
    }
}
