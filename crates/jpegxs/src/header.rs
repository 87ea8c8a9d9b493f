//! What the codestream header says about a picture, and the slice geometry that follows (ISO/IEC 21122-1).

use std::fmt;

use crate::{Malformed, number};

const MAX_COMPONENTS: usize = 8;
pub(crate) const PIH_BODY: usize = 24;
pub(crate) const MAX_CDT_BODY: usize = 2 * MAX_COMPONENTS;
const TDC_CAPABILITY: u16 = 0x0040;
const REVERSIBLE_COLOUR_TRANSFORM: u8 = 1;
const STAR_TETRIX: u8 = 3;

/// The fields of the PIH, CDT, CWD and CAP marker segments that a gateway needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// The length in bytes from SOC through EOC, or 0 for variable bit rate.
    pub lcod: u32,
    /// The profile's code, or 0 for unrestricted. [`profile`](Self::profile) gives its name.
    pub ppih: u16,
    /// The codes of the level, sublevel and frame buffer bandwidth level, or 0 for unrestricted.
    pub plev: u16,
    /// The width in pixels (Wf).
    pub width: u16,
    /// The height in lines (Hf). For interlaced video, this is the height of one field.
    pub height: u16,
    /// The bits in a sample of the first component.
    pub depth: u8,
    /// The number of colour components (Nc), from 1 to 8.
    pub components: u8,
    pub(crate) capabilities: u16,
    pub(crate) undecomposed: u8,
    column_width: u16,
    slice_height: u16,
    colour_transform: u8,
    horizontal_levels: u8,
    vertical_levels: u8,
    /// Each component's sx and sy, a nibble each.
    subsampling: [u8; MAX_COMPONENTS],
    bands: u16,
    columns: u16,
    rows: u16,
    slices: u16,
}

/// The components of a picture, and how they are subsampled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sampling {
    /// There is one component (4:0:0).
    Grey,
    /// Chroma has half the width and half the height of luma.
    Yuv420,
    /// Chroma has half the width of luma.
    Yuv422,
    /// There are three full components with no colour transform. They are YCbCr unless the boxes say RGB.
    Yuv444,
    /// There are three full components with the reversible colour transform.
    Rgb,
    /// The picture is 4:2:2 with a fourth component, such as alpha.
    Yuv4224,
    /// There are four full components.
    Four4444,
    /// The picture is raw sensor data, coded with the Star-Tetrix transform.
    Bayer,
    /// The components fit none of the other variants.
    Other,
}

impl Header {
    pub(crate) fn read_pih(&mut self, body: &[u8]) {
        let word = |at: usize| number(&body[at..at + 2]) as u16;
        self.lcod = number(&body[..4]) as u32;
        [self.ppih, self.plev, self.width, self.height] = [4, 6, 8, 10].map(word);
        [self.column_width, self.slice_height] = [12, 14].map(word);
        self.components = body[16];
        self.colour_transform = body[21] & 15;
        (self.horizontal_levels, self.vertical_levels) = (body[22] >> 4, body[22] & 15);
    }

    pub(crate) fn read_cdt(&mut self, body: &[u8]) {
        self.depth = body[0];
        for (factors, entry) in self.subsampling.iter_mut().zip(body.chunks_exact(2)) {
            *factors = entry[1];
        }
    }

    /// Checks the header once all its segments are in, and derives the geometry.
    pub(crate) fn complete(&mut self) -> Result<(), Malformed> {
        let need = |holds: bool, fault| if holds { Ok(()) } else { Err(Malformed::Header(fault)) };
        need(self.width > 0 && self.height > 0, "PIH is missing, or gives no width or height")?;
        need(self.slice_height > 0, "PIH gives a slice height of 0")?;
        let components = usize::from(self.components);
        need((1..=MAX_COMPONENTS).contains(&components), "PIH must give 1 to 8 components")?;
        need(self.undecomposed <= self.components, "CWD names more components than there are")?;

        let (mut bands, mut widest) = (u16::from(self.undecomposed), 1);
        for (index, factors) in self.subsampling[..components].iter().enumerate() {
            let (sx, sy) = (factors >> 4, factors & 15);
            need(sx > 0 && sy > 0, "CDT is missing or incomplete")?;
            widest = widest.max(sx);
            if index < components - usize::from(self.undecomposed) {
                need(sy - 1 <= self.vertical_levels, "vertical subsampling needs a vertical decomposition")?;
                bands += u16::from(self.horizontal_levels + 1 + 2 * (self.vertical_levels - (sy - 1)));
            }
        }
        self.bands = bands;
        self.columns = match u64::from(self.column_width) {
            0 => 1,
            code => u64::from(self.width).div_ceil((8 * code * u64::from(widest)) << self.horizontal_levels)
                as u16,
        };
        self.rows = self.height.div_ceil(1 << self.vertical_levels);
        self.slices = self.rows.div_ceil(self.slice_height);
        Ok(())
    }

    /// The number of slices in the picture.
    #[inline]
    pub fn slices(&self) -> u32 {
        self.slices.into()
    }

    #[inline]
    pub(crate) fn precincts_in(&self, slice: u32) -> u32 {
        let height = u32::from(self.slice_height);
        u32::from(self.columns) * height.min(u32::from(self.rows).saturating_sub(slice * height))
    }

    /// Bytes in front of each precinct's data, Lprc included.
    #[inline]
    pub(crate) fn precinct_header(&self, temporal: bool) -> u16 {
        if temporal { 7 + (4 * self.bands).div_ceil(8) } else { 5 + (2 * self.bands).div_ceil(8) }
    }

    /// Whether CAP announces temporal differential coding.
    pub fn announces_tdc(&self) -> bool {
        self.capabilities & TDC_CAPABILITY != 0
    }

    /// The sampling that the component table and the colour transform imply.
    pub fn sampling(&self) -> Sampling {
        match (self.components, self.colour_transform, self.subsampling[1]) {
            (_, STAR_TETRIX, _) => Sampling::Bayer,
            (1, ..) => Sampling::Grey,
            (3, REVERSIBLE_COLOUR_TRANSFORM, 0x11) => Sampling::Rgb,
            (3, _, 0x11) => Sampling::Yuv444,
            (3, _, 0x21) => Sampling::Yuv422,
            (3, _, 0x22) => Sampling::Yuv420,
            (4, _, 0x21) => Sampling::Yuv4224,
            (4, _, 0x11) => Sampling::Four4444,
            _ => Sampling::Other,
        }
    }
}

impl fmt::Display for Sampling {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Grey => "4:0:0",
            Self::Yuv420 => "4:2:0",
            Self::Yuv422 => "4:2:2",
            Self::Yuv444 => "4:4:4",
            Self::Rgb => "RGB",
            Self::Yuv4224 => "4:2:2:4",
            Self::Four4444 => "4:4:4:4",
            Self::Bayer => "Bayer",
            Self::Other => "other",
        })
    }
}
