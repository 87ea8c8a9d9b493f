//! The test cards that are built in.

use testsignal::TestCard;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Format {
    #[value(name = "1080p")]
    Progressive,
    #[value(name = "1080i")]
    Interlaced,
    #[value(name = "180p")]
    Small,
}

impl Format {
    /// All are 4:2:2 10-bit at 3 bits a pixel, and 59.94 pictures a second.
    pub(super) fn card(self) -> anyhow::Result<TestCard> {
        Ok(match self {
            Self::Progressive => {
                TestCard::new(include_bytes!("../../testcard/1080p.jxs"), "59.94".parse()?, false)
            }
            Self::Interlaced => {
                TestCard::new(include_bytes!("../../testcard/1080i.jxs"), "29.97".parse()?, true)
            }
            Self::Small => TestCard::new(include_bytes!("../../testcard/180p.jxs"), "59.94".parse()?, false),
        }?)
    }

    pub(super) fn name(self) -> String {
        clap::ValueEnum::to_possible_value(&self).map(|value| value.get_name().to_owned()).unwrap_or_default()
    }
}
