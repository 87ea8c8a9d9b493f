//! Times as NMOS writes them: `seconds:nanoseconds` of TAI.

use std::time::{Duration, SystemTime};

use model::ClockReport;

/// TAI has been this far ahead of UTC since 2017.
const TAI_LESS_UTC: Duration = Duration::from_secs(37);

/// Returns TAI, from the grandmaster if the gateway follows one, and otherwise from the system's clock.
pub(crate) fn now(clock: &ClockReport) -> Duration {
    let utc = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    if clock.ptp.as_ref().is_none_or(|ptp| ptp.offset_ns.is_none()) {
        return utc + TAI_LESS_UTC;
    }
    let system = utc + if clock.system_tai_offset_is_set { TAI_LESS_UTC } else { Duration::ZERO };
    Duration::from_nanos((system.as_nanos() as u64).saturating_add_signed(clock.ahead_of_system_ns))
}

pub(crate) fn format(time: Duration) -> String {
    format!("{}:{}", time.as_secs(), time.subsec_nanos())
}

pub(crate) fn parse(text: &str) -> Option<Duration> {
    let number = |digits: &str| digits.parse::<u32>().ok().filter(|_| !digits.starts_with('+'));
    let (seconds, nanos) = text.split_once(':')?;
    Some(Duration::from_secs(number(seconds)?.into()) + Duration::from_nanos(number(nanos)?.into()))
}
