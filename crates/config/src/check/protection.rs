//! Checks that a stream's window, delay and SSRC leave room for its protection.

use engine::units::format_duration;
use engine::{Mode, Nanos, Pacing, Settings};

use crate::Stream;
use crate::fault::{Fault, refuse};

/// A shorter time would lose a packet before the request for it could come.
const MIN_RIST_BUFFER: Nanos = 10_000_000;
const MAX_DELAY: Nanos = 1_000_000_000;

pub(super) fn check(stream: &Stream) -> Result<(), Fault> {
    let Settings { mode, pacing, delay, reorder_window, ssrc, .. } = stream.settings();
    let chosen = stream.all_inputs().map(|input| &input.protection).filter(|it| !it.is_described);
    for flow in chosen.map(|it| &it.flow).filter(|flow| flow.fec.is_some() || flow.rist) {
        let needed = flow.min_window(mode, stream.expected_rate());
        if reorder_window < needed {
            let cause = match flow.fec {
                Some(fec) if !flow.rist || needed > MIN_RIST_BUFFER => format!(
                    "the parity of a {}×{} matrix comes later than that. A smaller matrix in the input's `fec`, or a \
                     higher `max_rate`, needs less",
                    fec.columns(),
                    fec.rows()
                ),
                _ => "no resend could come in that time. Allow three round trips or more".into(),
            };
            refuse!(
                "reorder_window",
                "set `reorder_window` to {} or more, since {cause}",
                format_duration(needed)
            );
        }
        let is_delayed = pacing != Pacing::Off || mode == Mode::Passthrough && delay > 0;
        if is_delayed && delay < reorder_window {
            refuse!(
                "delay",
                "a repair may take the whole `reorder_window` of {}, and would then leave late; set `delay` to {} or \
                 more, or shorten the window",
                format_duration(reorder_window),
                format_duration(Settings::default_delay(2, reorder_window).min(MAX_DELAY))
            );
        }
    }
    let outputs = || stream.protected_outputs().map(|(_, protection)| &protection.flow);
    let has_rist = outputs().any(|flow| flow.rist);
    if has_rist && stream.protection_settings().rist_buffer < MIN_RIST_BUFFER {
        refuse!(
            "rist_buffer",
            "no request could come in that time; set `rist_buffer` to {} or more, and best to the receiver's window",
            format_duration(MIN_RIST_BUFFER)
        );
    }
    match ssrc {
        Some(_) if outputs().any(|flow| flow.keys.is_some()) => refuse!(
            "ssrc",
            "an encrypted output needs a new SSRC at each start, or it would use its nonces again; remove `ssrc`"
        ),
        Some(odd) if has_rist && odd % 2 == 1 => {
            refuse!("ssrc", "RIST marks its resends with an odd SSRC; use an even one, such as {}", odd - 1)
        }
        _ => Ok(()),
    }
}
