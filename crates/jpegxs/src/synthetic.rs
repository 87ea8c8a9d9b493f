//! Generated picture segments with a sound structure and meaningless coded data.
//!
//! The arithmetic here is kept apart from the walker's, so that each checks the other.

use proptest::prelude::*;

/// A small seeded generator (SplitMix64).
#[derive(Clone, Debug)]
pub struct Random(pub u64);

impl Random {
    /// Returns the next 64 random bits.
    pub fn number(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        mixed ^ mixed >> 31
    }

    /// Returns a number from 0 to `bound - 1`. Panics if `bound` is 0.
    pub fn below(&mut self, bound: usize) -> usize {
        (self.number() % bound as u64) as usize
    }

    /// Returns true once in `odds` calls on average, and never if `odds` is 0.
    pub fn one_in(&mut self, odds: usize) -> bool {
        odds > 0 && self.below(odds) == 0
    }

    /// Puts the items in a random order.
    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        for last in (1..items.len()).rev() {
            items.swap(last, self.below(last + 1));
        }
    }
}

/// The geometry and the optional parts of the pictures to generate.
#[derive(Clone, Debug)]
pub struct Shape {
    /// The width in pixels (Wf).
    pub width: u16,
    /// The height in lines (Hf).
    pub height: u16,
    /// The code for a precinct's width (Cw). With 0, each row is one precinct.
    pub column_width: u16,
    /// The height of a slice in rows of precincts (Hsl).
    pub slice_height: u16,
    /// The numbers of horizontal and vertical wavelet decompositions (NLx and NLy).
    pub levels: (u8, u8),
    /// Each component's horizontal and vertical subsampling factors (sx and sy).
    pub components: Vec<(u8, u8)>,
    /// How many of the last components have no wavelet decomposition (Sd).
    pub undecomposed: u8,
    /// The least and the most data bytes in a precinct.
    pub precinct_bytes: (usize, usize),
    /// The body length of each box.
    pub boxes: Vec<usize>,
    /// The body length of a COM segment in the header, or 0 for no such segment.
    pub comment_bytes: usize,
    /// Whether Lcod holds the codestream's length, rather than 0.
    pub gives_length: bool,
    /// One slice in this many is a TDC slice. With 0, none is.
    pub tdc_odds: usize,
    /// One precinct in four times this many is followed by an extension marker. With 0, none is.
    pub extension_odds: usize,
    /// One precinct in this many holds a false header of the next slice. With 0, none does.
    pub false_header_odds: usize,
}

/// A picture segment and the offsets of its slices.
#[derive(Clone, Debug)]
pub struct Picture {
    /// The boxes and the codestream.
    pub bytes: Vec<u8>,
    /// The offset in `bytes` of each slice's marker.
    pub slices: Vec<usize>,
}

impl Shape {
    /// The shape of 4:2:2 video in slices of 16 lines, at about `bits_a_pixel`. Precinct sizes vary by a
    /// tenth.
    pub fn video(width: u16, height: u16, bits_a_pixel: usize) -> Self {
        let precinct = usize::from(width) * 4 * bits_a_pixel / 8;
        Self {
            width,
            height,
            column_width: 0,
            slice_height: 4,
            levels: (5, 2),
            components: vec![(1, 1), (2, 1), (2, 1)],
            undecomposed: 0,
            precinct_bytes: (precinct * 9 / 10, precinct * 11 / 10),
            boxes: vec![34, 10],
            comment_bytes: 0,
            gives_length: true,
            tdc_odds: 0,
            extension_odds: 0,
            false_header_odds: 0,
        }
    }

    /// A proptest strategy for small pictures of every structure.
    pub fn any() -> impl Strategy<Value = Self> {
        let geometry = (1..400u16, 1..60u16, 0..3u16, 1..6u16, 1..=8u8, 0..=3u8);
        let components = prop::collection::vec((1..=2u8, 1..=2u8), 1..=8);
        let extras = (prop::collection::vec(0..90usize, 0..3), 0..300usize, any::<bool>());
        (geometry, components, 0..=8u8, 1..200usize, extras, [0..3usize, 0..4usize, 0..3usize]).prop_map(
            |(
                (width, height, column_width, slice_height, nlx, nly),
                components,
                plain,
                most,
                extras,
                odds,
            )| Self {
                width,
                height,
                column_width,
                slice_height,
                levels: (nlx, if components.iter().any(|c| c.1 == 2) { nly.max(1) } else { nly }),
                undecomposed: plain % (components.len() as u8 + 1),
                components,
                precinct_bytes: (1, most),
                boxes: extras.0,
                comment_bytes: extras.1,
                gives_length: extras.2,
                tdc_odds: odds[0],
                extension_odds: odds[1],
                false_header_odds: odds[2],
            },
        )
    }

    /// Generates one picture segment of this shape.
    pub fn picture(&self, random: &mut Random) -> Picture {
        let mut bytes = Vec::new();
        for (index, &body) in self.boxes.iter().enumerate() {
            match index {
                1 if body % 2 == 1 => {
                    bytes.extend(b"\0\0\0\x01free".iter().chain(&(body as u64 + 16).to_be_bytes()))
                }
                _ => bytes.extend((body as u32 + 8).to_be_bytes().iter().chain(b"free")),
            }
            noise(&mut bytes, body, random);
        }
        let soc = bytes.len();
        self.write_header(&mut bytes, random);

        let (nlx, nly) = (usize::from(self.levels.0), usize::from(self.levels.1));
        let decomposed = &self.components[..self.components.len() - usize::from(self.undecomposed)];
        let bands = usize::from(self.undecomposed)
            + decomposed.iter().map(|c| nlx + 1 + 2 * (nly + 1 - usize::from(c.1))).sum::<usize>();
        let widest = self.components.iter().map(|c| usize::from(c.0)).max().unwrap_or(1);
        let column = (8 * usize::from(self.column_width) * widest) << nlx;
        let columns = if column == 0 { 1 } else { usize::from(self.width).div_ceil(column) };
        let rows: Vec<_> = (0..self.height).step_by(1 << nly).collect();

        let mut slices = Vec::new();
        for (index, rows) in rows.chunks(self.slice_height.into()).enumerate() {
            slices.push(bytes.len());
            let temporal = random.one_in(self.tdc_odds);
            segment(&mut bytes, 0x20 + u8::from(temporal), &(index as u16).to_be_bytes());
            let header_bits = if temporal { 56 + 4 * bands } else { 40 + 2 * bands };
            for _ in 0..rows.len() * columns {
                self.write_precinct(&mut bytes, header_bits.div_ceil(8), index as u16 + 1, random);
                if random.one_in(self.extension_odds * 4) {
                    segment(&mut bytes, 0x25, &[0xFF, 0x20, 0, 4, 0xFF, 0x11][..random.below(7)]);
                }
            }
        }
        bytes.extend([0xFF, 0x11]);
        if self.gives_length {
            let lcod = (bytes.len() - soc) as u32;
            bytes[soc + 12..soc + 16].copy_from_slice(&lcod.to_be_bytes());
        }
        Picture { bytes, slices }
    }

    fn write_header(&self, bytes: &mut Vec<u8>, random: &mut Random) {
        bytes.extend([0xFF, 0x10]);
        segment(bytes, 0x50, &[0, if self.tdc_odds > 0 { 0x40 } else { 0 }]);
        let mut pih = vec![0; 8];
        pih.extend(
            [self.width, self.height, self.column_width, self.slice_height].map(u16::to_be_bytes).concat(),
        );
        pih.extend([
            self.components.len() as u8,
            4,
            8,
            20,
            0x84,
            0,
            self.levels.0 << 4 | self.levels.1,
            0x40,
        ]);
        segment(bytes, 0x12, &pih);
        if self.comment_bytes > 0 {
            let mut comment = Vec::new();
            noise(&mut comment, self.comment_bytes, random);
            segment(bytes, 0x15, &comment);
        }
        if self.undecomposed > 0 {
            segment(bytes, 0x17, &[self.undecomposed]);
        }
        let cdt: Vec<_> = self.components.iter().flat_map(|c| [10, c.0 << 4 | c.1]).collect();
        segment(bytes, 0x13, &cdt);
    }

    fn write_precinct(&self, bytes: &mut Vec<u8>, header: usize, next_slice: u16, random: &mut Random) {
        let (least, most) = self.precinct_bytes;
        let length = least + random.below(most - least + 1);
        bytes.extend(&(length as u32).to_be_bytes()[1..]);
        noise(bytes, header - 3 + length, random);
        if length >= 9 && random.one_in(self.false_header_odds) {
            let at = bytes.len() - length + random.below(length - 8);
            let [high, low] = next_slice.to_be_bytes();
            // With a believable first length, so that only walking it shows it to be false.
            bytes[at..at + 7].copy_from_slice(&[0xFF, 0x20, 0, 4, high, low, 0]);
        }
    }
}

fn segment(bytes: &mut Vec<u8>, code: u8, body: &[u8]) {
    bytes.extend([0xFF, code].iter().chain(&(body.len() as u16 + 2).to_be_bytes()).chain(body));
}

fn noise(bytes: &mut Vec<u8>, count: usize, random: &mut Random) {
    let end = bytes.len() + count;
    while bytes.len() < end {
        bytes.extend(random.number().to_le_bytes());
    }
    bytes.truncate(end);
}

/// A proptest configuration with a fixed seed, so that every run tries the same cases.
pub fn seeded(cases: u32) -> ProptestConfig {
    let rng_seed = prop::test_runner::RngSeed::Fixed(9134);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}
