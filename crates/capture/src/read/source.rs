//! The bytes of a file, through gzip if it starts like gzip.

use std::io::{self, BufReader, Chain, Cursor, ErrorKind, Read};

use flate2::read::MultiGzDecoder;

use super::{MAX_PACKET, ReadError, damaged};

const BUFFER: usize = 1 << 16;

/// The input with the bytes that were looked at put back.
type Rejoined<R> = Chain<Cursor<Vec<u8>>, R>;

pub(crate) enum Source<R: Read> {
    Plain(BufReader<Rejoined<R>>),
    Gzip(Box<BufReader<MultiGzDecoder<Rejoined<R>>>>),
}

impl<R: Read> Source<R> {
    pub(crate) fn new(mut input: R) -> io::Result<Self> {
        let mut magic = Vec::new();
        input.by_ref().take(2).read_to_end(&mut magic)?;
        let is_gzip = magic == [0x1F, 0x8B];
        let input = Cursor::new(magic).chain(input);
        Ok(if is_gzip {
            Self::Gzip(Box::new(BufReader::with_capacity(BUFFER, MultiGzDecoder::new(input))))
        } else {
            Self::Plain(BufReader::with_capacity(BUFFER, input))
        })
    }

    pub(super) fn is_gzip(&self) -> bool {
        matches!(self, Self::Gzip(_))
    }

    /// `None` if the file ends cleanly here.
    pub(super) fn array_or_end<const N: usize>(&mut self) -> Result<Option<[u8; N]>, ReadError> {
        let mut bytes = [0; N];
        loop {
            match self.read(&mut bytes) {
                Ok(0) => return Ok(None),
                Ok(count) => return self.fill(&mut bytes[count..]).map(|()| Some(bytes)),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(explain(error)),
            }
        }
    }

    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N], ReadError> {
        self.array_or_end()?.ok_or(ReadError::CutShort)
    }

    pub(super) fn packet(&mut self, length: u64, bytes: &mut Vec<u8>) -> Result<(), ReadError> {
        if length > MAX_PACKET as u64 {
            return Err(damaged(format!("a record claims {length} bytes, and the limit is {MAX_PACKET}")));
        }
        bytes.resize(length as usize, 0);
        self.fill(bytes)
    }

    pub(super) fn skip(&mut self, length: u64) -> Result<(), ReadError> {
        let skipped = io::copy(&mut self.take(length), &mut io::sink()).map_err(explain)?;
        if skipped < length { Err(ReadError::CutShort) } else { Ok(()) }
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<(), ReadError> {
        self.read_exact(bytes).map_err(explain)
    }
}

impl<R: Read> Read for Source<R> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(source) => source.read(bytes),
            Self::Gzip(source) => source.read(bytes),
        }
    }
}

fn explain(error: io::Error) -> ReadError {
    match error.kind() {
        ErrorKind::UnexpectedEof => ReadError::CutShort,
        ErrorKind::InvalidInput | ErrorKind::InvalidData => damaged(format!("gzip: {error}")),
        _ => ReadError::Io(error),
    }
}
