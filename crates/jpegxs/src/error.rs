//! The error of the header parser and the walker.

/// Why a picture segment cannot be walked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    /// The segment starts with neither a box nor SOC, or a box has an impossible length.
    #[error("it starts with neither a box nor SOC, or a box length is wrong")]
    Box,
    /// The codestream header is invalid, for the reason given.
    #[error("bad codestream header: {0}")]
    Header(&'static str),
    /// The header of the slice with this index is not where the preceding lengths put it.
    #[error("slice {0} does not start where the lengths before it say")]
    SliceHeader(u32),
    /// The slice with this index has an impossible precinct or marker length.
    #[error("slice {0} has a bad precinct or marker length")]
    Precinct(u32),
    /// Something other than EOC follows the last slice.
    #[error("EOC does not follow the last slice")]
    NoEnd,
    /// The data ends before EOC.
    #[error("the data ends before EOC")]
    Truncated,
    /// The boxes and the codestream header together exceed 1 MiB.
    #[error("the header segment is over the limit of 1 MiB")]
    HeaderTooLarge,
    /// The picture segment exceeds [`MAX_PICTURE`](crate::MAX_PICTURE).
    #[error("the picture is over the limit of 64 MiB")]
    PictureTooLarge,
}
