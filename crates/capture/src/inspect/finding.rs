//! The kinds of finding that an inspection can make, and how often each has occurred.

use std::collections::BTreeMap;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    /// The sender departs from a standard.
    Deviation,
    /// Something happened on the way, or to the sender.
    Disturbance,
    /// The behaviour is legal, but some receivers do not expect it.
    Note,
}

macro_rules! kinds {
    ($($class:ident { $($kind:ident $id:literal $text:literal)* })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(super) enum Kind { $($($kind,)*)* }

        impl Kind {
            fn describe(self) -> (Class, &'static str, &'static str) {
                match self { $($(Self::$kind => (Class::$class, $id, $text),)*)* }
            }
        }
    };
}

kinds! {
    Deviation {
        Malformed "malformed-picture" "a picture is not valid JPEG XS"
        WrongLcod "wrong-lcod" "Lcod is not the length of the codestream"
        PaddingAfterEoc "padding-after-eoc" "bytes follow EOC"
        PicturesSharePacket "pictures-share-packet" "a packet holds data of two pictures"
        MissingMarker "missing-marker" "no marker bit (M) on the last packet of a frame or field"
        EarlyMarker "early-marker" "the marker bit (M) is set before the end of a picture"
        MarkerWithoutLast "marker-without-last" "M is set without L"
        LastWithoutMarker "last-without-marker" "in codestream mode, L is set without M"
        MissingLast "missing-last" "no L bit on the last packet of a packetization unit"
        EarlyLast "early-last" "the L bit is set before the end of a packetization unit"
        UnitsSharePacket "units-share-packet"
            "in slice mode, a packet holds data of several slices, or of the header segment and a slice"
        HeaderSep "header-sep" "in slice mode, the header segment does not have SEP 2047"
        WrongSep "wrong-sep" "the SEP counter is wrong"
        WrongP "wrong-p" "the P counter is wrong"
        WrongFirst "draft-wrong-first" "in the 2018 draft, F is not set on just a picture's first packet"
        WrongGroupStart "draft-wrong-group-start"
            "in the 2018 draft, SliceGrpStart does not lead from the RTP header to a group's first slice"
        WrongGroup "draft-wrong-group" "in the 2018 draft, the SlcGp counter is wrong"
        WrongFragmentStart "draft-wrong-fragment-start" "in the 2018 draft, f is not set just where a fragment starts"
        WrongFragmentEnd "draft-wrong-fragment-end"
            "in the 2018 draft, l is not set just where the fragment of the packet's first byte ends"
        UnequalPayloads "unequal-payloads" "packets that do not end a packetization unit differ in size"
        SentOutOfOrder "sent-out-of-order" "T=1, but a picture is not sent in the order of its counters"
        UnorderedCodestream "unordered-codestream-mode" "T=0 with K=0; only slice mode may be sent in any order"
        TChanges "t-changes" "the T bit changes within the stream"
        KChanges "k-changes" "the K bit changes within the stream"
        ReservedScan "reserved-scan" "the I bits have the reserved value 01"
        ScanChangesInPicture "scan-changes-in-picture" "the I bits change within a picture"
        FieldOrder "field-order" "first and second fields do not alternate"
        FramePerField "frame-counter-per-field"
            "the F counter steps on every field; both fields of a frame must share it"
        FrameStep "frame-counter-step" "the F counter or picture number does not rise by 1 from frame to frame"
        FrameChangesInPicture "frame-counter-changes-in-picture" "the F counter or picture number changes within a picture"
        SharedTimestamp "fields-share-timestamp"
            "both fields have one timestamp, as in RFC 9134; its revision stamps each field"
        TimestampChangesInPicture "timestamp-changes-in-picture" "the timestamp changes within a picture"
        TimestampStalls "timestamp-does-not-rise" "the timestamp does not rise from one picture to the next"
        ClockRate "clock-rate" "against the capture's times, the timestamps do not run at 90 kHz"
        StaticPayloadType "static-payload-type" "the payload type is outside the dynamic range, 96 to 127"
        PayloadTypeChanges "payload-type-changes" "the payload type changes within the stream"
        NoBoxes "no-boxes" "a codestream has no boxes in front of it"
        MissingBox "missing-box" "the boxes are not a Video Support box and then a Colour Specification box"
        BoxLayoutChanges "box-layout-changes" "the layout of the boxes changes within the stream"
        BoxValuesChange "box-values-change"
            "box values other than the timecode change, which RFC 9134 allows and its revision does not"
        BoxScan "boxes-contradict-scan" "the boxes contradict the I bits on interlacing"
        BoxDepth "boxes-contradict-depth" "the boxes contradict the codestream's bit depth"
        BoxSampling "boxes-contradict-sampling" "the boxes contradict the codestream's sampling"
        BoxProfile "boxes-contradict-profile" "the boxes contradict the codestream's profile or level"
        BoxFrameRate "boxes-contradict-frame-rate" "the boxes contradict the frame rate of the timestamps"
        BoxBitRate "boxes-contradict-bit-rate" "the boxes contradict the video's bit rate"
    }
    Disturbance {
        Lost "lost" "packets are missing before this one"
        Reordered "reordered" "a packet arrived after one that was sent later"
        Duplicate "duplicate" "a packet arrived again"
        Damaged "damaged-picture" "a picture lacks packets"
        Restart "restart" "the sender restarted: its SSRC, sequence numbers or timestamps jump"
        Stray "stray" "a packet is far outside the stream's sequence"
        OtherSender "other-sender" "a packet has another SSRC than the stream"
        NotJpegXs "not-jpeg-xs" "a datagram is not RTP with a payload header"
        BadChecksum "bad-checksum"
            "an IPv4 or UDP checksum is wrong, as it is in a capture made on a sender that offloads them"
        FormatChanges "format-changes" "the size, sampling, depth or scan of the video changes"
    }
    Note {
        Unordered "any-order" "T=0: packets may be sent in any order"
        ZeroSsrc "ssrc-zero" "the SSRC is 0"
        NoUdpChecksum "no-udp-checksum" "the UDP checksum is 0, which means none"
        RtpExtension "rtp-extension" "the RTP header has an extension; some receivers take only 12 bytes"
        Csrc "rtp-csrc" "the RTP header lists CSRCs; some receivers take only 12 bytes"
        RtpPadding "rtp-padding" "RTP padding is used"
        Empty "empty-packet" "a packet has no JPEG XS data"
    }
}

/// One kind of deviation, disturbance or note, with all its occurrences.
#[derive(Debug, Serialize)]
pub struct Finding {
    /// A name for the kind that stays the same between versions, for scripts.
    pub id: &'static str,
    /// A description for people, with the details of the first occurrence.
    pub text: String,
    /// The number of occurrences.
    pub count: u64,
    /// The place of the first occurrence.
    #[serde(flatten)]
    pub first: Place,
}

/// Where a finding first shows.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub enum Place {
    /// The number of a packet in a capture, counted from 1.
    #[serde(rename = "first_packet")]
    Packet(u64),
    /// The number of a picture in a file of codestreams, counted from 1.
    #[serde(rename = "first_picture")]
    Picture(u64),
}

struct Occurrences {
    count: u64,
    first: u64,
    detail: Option<String>,
}

#[derive(Default)]
pub(super) struct Findings(BTreeMap<Kind, Occurrences>);

impl Findings {
    pub(super) fn add(&mut self, kind: Kind, place: u64) {
        self.add_many(kind, place, 1);
    }

    pub(super) fn add_if(&mut self, shows: bool, kind: Kind, place: u64) {
        if shows {
            self.add(kind, place);
        }
    }

    pub(super) fn add_many(&mut self, kind: Kind, place: u64, count: u64) {
        let occurrences = self.0.entry(kind).or_insert(Occurrences { count: 0, first: place, detail: None });
        occurrences.count += count;
        occurrences.first = occurrences.first.min(place);
    }

    /// Adds an occurrence with a detail. Only the first detail of each kind is kept.
    pub(super) fn explain(&mut self, kind: Kind, place: u64, detail: impl ToString) {
        self.add(kind, place);
        self.0
            .entry(kind)
            .and_modify(|occurrences| _ = occurrences.detail.get_or_insert_with(|| detail.to_string()));
    }

    pub(super) fn count(&self, kind: Kind) -> u64 {
        self.0.get(&kind).map_or(0, |occurrences| occurrences.count)
    }

    pub(super) fn list(&self, wanted: Class, place: fn(u64) -> Place) -> Vec<Finding> {
        let finding = |(kind, occurrences): (&Kind, &Occurrences)| {
            let (class, id, text) = kind.describe();
            let text =
                occurrences.detail.as_ref().map_or(text.to_owned(), |detail| format!("{text} ({detail})"));
            (class == wanted).then_some(Finding {
                id,
                text,
                count: occurrences.count,
                first: place(occurrences.first),
            })
        };
        self.0.iter().filter_map(finding).collect()
    }
}
