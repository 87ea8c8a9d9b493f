//! What a stream counts. Every packet that is dropped has a reason here.

use serde::{Deserialize, Serialize};

use crate::continuity::ContinuityStatus;

/// Defines [`Counters`]. A counter of dropped packets is followed by `= "reason"`.
macro_rules! counters {
    ($(#[doc = $help:literal] $name:ident $(= $reason:literal)?,)+) => {
        /// What a stream has counted since it was added.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default)] // An older gateway has fewer counters.
        #[non_exhaustive]
        #[repr(C)] // The first few move with every packet, and should share a cache line.
        pub struct Counters {
            $(#[doc = concat!($help, ".")] pub $name: u64,)+
            /// This belongs to [`Status`](crate::Status), which cannot have more fields, since callers build it.
            #[serde(flatten, skip_deserializing)]
            pub(crate) continuity: ContinuityStatus,
        }

        impl Counters {
            /// Returns each counter's name, meaning and value.
            pub fn each(&self) -> impl Iterator<Item = (&'static str, &'static str, u64)> + use<> {
                [$((stringify!($name), $help.trim_ascii(), self.$name)),+].into_iter()
            }

            /// For each counter of [`each`](Self::each), the reason if it counts dropped packets.
            const DROP_REASONS: &[Option<&str>] = &[$(counters!(@reason $($reason)?)),+];
        }
    };
    (@reason) => { None };
    (@reason $reason:literal) => { Some($reason) };
}

impl Counters {
    /// Returns the name, meaning and value of each counter that does not count dropped packets.
    pub fn totals(&self) -> impl Iterator<Item = (&'static str, &'static str, u64)> + use<> {
        self.each()
            .zip(Self::DROP_REASONS)
            .filter_map(|(counter, reason)| reason.is_none().then_some(counter))
    }

    /// Returns each reason for dropping a packet, with its count.
    pub fn drops(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        self.each().zip(Self::DROP_REASONS).filter_map(|((.., count), reason)| Some(((*reason)?, count)))
    }
}

counters! {
    /// Packets received, on all legs
    packets_in,
    /// JPEG XS bytes received, each counted once
    bytes_in,
    /// Packets sent, each counted once however many outputs carry it
    packets_out,
    /// JPEG XS bytes sent, each counted once
    bytes_out,
    /// Packets dropped because a copy had come before, on either leg
    dropped_duplicate = "duplicate",
    /// Packets that no leg delivered in time
    packets_lost,
    /// Pictures sent whole
    pictures_ok,
    /// Pictures not sent whole
    pictures_damaged,
    /// Damaged pictures of which nothing arrived
    pictures_missing,
    /// Pictures that are not sound JPEG XS
    pictures_malformed,
    /// Pictures over 64 MiB, or with a header segment over 1 MiB
    pictures_too_large,
    /// Packets that arrived after a later one and were put back in order
    packets_reordered,
    /// Packets received with no JPEG XS data
    packets_empty,
    /// Bytes after EOC, which are not forwarded
    padding_bytes,
    /// Times that the sender started afresh
    restarts,
    /// Times that the picture size or sampling changed
    format_changes,
    /// Packets dropped because they are not RTP
    dropped_not_rtp = "not_rtp",
    /// Packets dropped because they are in another payload format than input_format
    dropped_other_format = "other_format",
    /// Packets dropped because they are of interlaced video, which draft-2018 cannot carry
    dropped_interlaced = "interlaced",
    /// Packets dropped because they came after the wait for them had ended
    dropped_late = "late",
    /// Packets dropped because they came from a second sender
    dropped_other_sender = "other_sender",
    /// Packets dropped because their sequence number and timestamp fit nowhere
    dropped_stray = "stray",
    /// Packets dropped because the input was over max_rate
    dropped_over_rate = "over_rate",
    /// Passthrough packets dropped because they were longer than payload_size allows
    dropped_too_long = "too_long",
    /// Packets dropped while waiting for the first whole picture
    dropped_before_first_picture = "before_first_picture",
    /// Packets dropped because loss or damage had left them without a known place in their picture
    dropped_unplaceable = "unplaceable",
    /// Packets not made because no buffer was free
    dropped_no_buffer = "no_buffer",
    /// Packets that no output took
    dropped_not_sent = "not_sent",
    /// Times that a wait was cut short because the stream held all the buffers that it may
    buffer_limit_hits,
    /// Packets sent after their time
    packets_late,
    /// Packets sent before their time, because the frame buffers were full
    packets_early,
    /// Empty packets sent to keep the packet count constant
    packets_filler,
    /// Times that the constant packet count had to change
    packet_count_changes,
    /// Packets dropped because their IPv4 or UDP checksum was wrong
    dropped_bad_checksum = "bad_checksum",
    /// Packets dropped because they came after the last picture, while the gateway was stopping
    dropped_stopping = "stopping",
    /// Packets dropped because no accepted key has sealed them
    dropped_not_authentic = "not_authentic",
    /// Authentic packets dropped because they had come before
    dropped_replayed = "replayed",
    /// Parity packets dropped because they are malformed, or do not match the media
    dropped_bad_parity = "bad_parity",
    /// RIST's RTCP packets, such as requests, dropped because they are malformed
    dropped_bad_rtcp = "bad_rtcp",
    /// Parity packets received
    parity_packets_in,
    /// Parity packets sent
    parity_packets_out,
    /// Missing packets that parity restored in time
    packets_repaired_fec,
    /// Missing packets that a resend brought in time
    packets_repaired_resend,
    /// Requests for a packet that were sent, with each retry
    packets_requested,
    /// Packets sent again on request
    packets_resent,
    /// Requests for a packet that was not kept, or no longer
    requests_unmet,
    /// RTCP packets from the senders of RIST inputs
    rist_sender_reports,
    /// RTCP packets from the receivers of RIST outputs
    rist_receiver_reports,
    /// Switches between the main source and the backup
    failovers,
    /// Packets of the source that was not on air
    packets_standby,
    /// Pictures left out on purpose, to catch up or because they could not be numbered by the clock yet
    pictures_skipped,
    /// Times that the timestamps of the output went back
    timestamp_steps_back,
    /// Times that the timestamps were rebased, so that they went on rising
    timestamps_rebased,
    /// Packets sent more than 20 ms after their time
    packets_very_late,
    /// Seconds in which a running gateway lost a packet or damaged a picture
    seconds_with_errors,
    /// Seconds for which a running gateway had no signal
    seconds_without_signal,
}
