//! An inspection as people read it.

use std::fmt::{Display, Formatter, Result};

use engine::Mode;
use jpegxs::FrameRate;

use super::pacing::{PacingReport, Spacing, duration};
use super::{
    CaptureReport, CodestreamReport, Finding, FlowReport, Inspection, LinkReport, ParityReport, Place, Video,
};

impl Display for Inspection {
    fn fmt(&self, out: &mut Formatter<'_>) -> Result {
        match self {
            Self::Capture(report) => capture(out, report),
            Self::Codestreams(report) => codestreams(out, report),
        }
    }
}

fn row(out: &mut Formatter<'_>, label: &str, value: impl Display) -> Result {
    writeln!(out, "  {label:<11} {value}")
}

fn capture(out: &mut Formatter<'_>, report: &CaptureReport) -> Result {
    let CaptureReport { format, packets, other_packets, .. } = report;
    writeln!(out, "Capture ({format}): {packets} packets, {other_packets} of them other traffic")?;
    report.flows.iter().try_for_each(|report| flow(out, report))?;
    report.protection.iter().try_for_each(|report| link(out, report))
}

fn link(out: &mut Formatter<'_>, link: &LinkReport) -> Result {
    writeln!(out, "\nProtection of {}", link.destination)?;
    match link.srtp {
        Some("decrypted") => {
            row(out, "SRTP", format!("decrypted; {} packets are not authentic", link.packets_not_authentic))?
        }
        Some(_) => {
            row(out, "SRTP", "the payload is encrypted; give the key of this flow with --srtp-key-file")?
        }
        None => {}
    }
    if let Some(ParityReport { format, columns, rows, column_packets, row_packets }) = &link.parity {
        let packets = format!("{column_packets} column and {row_packets} row packets");
        row(out, "Parity", format!("ST {format} FEC, {columns} columns and {rows} rows: {packets}"))?;
    }
    if link.resends > 0 {
        row(
            out,
            "Resends",
            format!("{} packets by RIST, which count above as reordered or duplicated", link.resends),
        )?;
    }
    Ok(())
}

fn flow(out: &mut Formatter<'_>, flow: &FlowReport) -> Result {
    let vlan = flow.vlan.map(|id| format!(", VLAN {id}")).unwrap_or_default();
    writeln!(out, "\nFlow {} from {}{vlan}", flow.destination, flow.source)?;
    let (k, t) = (u8::from(flow.packetization == Mode::Slice), u8::from(flow.sequential));
    let bits =
        if flow.packetization == Mode::Draft2018 { "video/jpeg-xs".into() } else { format!("K={k}, T={t}") };
    row(out, "Mode", format!("{} ({bits}), up to {} bytes a packet", flow.mode, flow.payload_size))?;
    row(out, "RTP", format!("payload type {}, SSRC 0x{:08X}", flow.payload_type, flow.ssrc))?;
    video(out, flow.video.as_ref(), flow.rate)?;
    let FlowReport { pictures_ok: whole, pictures_damaged: damaged, pictures_partial: partial, .. } = flow;
    row(out, "Pictures", format!("{whole} whole, {damaged} damaged, {partial} partly captured"))?;
    let FlowReport { packets_lost: lost, packets_reordered: late, packets_duplicated: twice, .. } = flow;
    let fate = format!("{lost} lost, {late} reordered, {twice} duplicated");
    row(out, "Packets", format!("{} in {:.3} s: {fate}", flow.packets, flow.seconds))?;
    flow.pacing.iter().try_for_each(|report| pacing(out, report))?;
    deviations(out, &flow.deviations)?;
    findings(out, "Disturbances", &flow.disturbances)?;
    findings(out, "Notes", &flow.notes)
}

fn pacing(out: &mut Formatter<'_>, report: &PacingReport) -> Result {
    row(out, "Pacing", report.verdict())?;
    let Spacing { nominal, min, p50, max, .. } = report.spacing_ns;
    let [nominal, min, p50, max, jitter] = [nominal, min, p50, max, report.start_jitter_ns].map(duration);
    row(out, "Spacing", format!("{min} to {max}, median {p50}; even would be {nominal}"))?;
    let count = if report.constant_packets { "always" } else { "up to" };
    row(
        out,
        "Cadence",
        format!(
            "{count} {} packets a picture, starting within {jitter} of the period",
            report.packets_per_picture
        ),
    )
}

fn codestreams(out: &mut Formatter<'_>, report: &CodestreamReport) -> Result {
    writeln!(out, "JPEG XS codestreams: {} pictures, {} bytes", report.pictures, report.bytes)?;
    video(out, report.video.as_ref(), report.rate)?;
    deviations(out, &report.deviations)?;
    findings(out, "Changes", &report.disturbances)
}

fn video(out: &mut Formatter<'_>, video: Option<&Video>, rate: Option<FrameRate>) -> Result {
    let Some(video) = video else { return row(out, "Video", "unknown, because no picture is whole") };
    let scan =
        video.interlaced.map_or("", |interlaced| if interlaced { " interlaced" } else { " progressive" });
    let Video { width, height, sampling, depth, slices, smallest_picture, largest_picture, .. } = video;
    row(out, "Video", format!("{width}x{height}{scan}, {sampling}, {depth}-bit"))?;
    if let Some(rate) = rate {
        let frame_bits = (largest_picture * 8) << u8::from(video.interlaced == Some(true));
        let megabits = frame_bits as f64 * rate.per_second() / 1e6;
        let decimal =
            if rate.denominator() == 1 { String::new() } else { format!(" ({:.2})", rate.per_second()) };
        row(out, "Rate", format!("{rate}{decimal} frames a second, {megabits:.1} Mb/s"))?;
    }
    let mut facts = vec![format!("{slices} slices")];
    facts.push(if smallest_picture == largest_picture {
        format!("{largest_picture} bytes")
    } else {
        format!("{smallest_picture} to {largest_picture} bytes")
    });
    let traits =
        [(video.variable_bit_rate, "variable bit rate"), (video.tdc, "TDC"), (!video.boxes, "no boxes")];
    facts.extend(traits.iter().filter(|(holds, _)| *holds).map(|(_, name)| name.to_string()));
    facts.extend([video.profile, video.level, video.sublevel].iter().flatten().map(|name| name.to_string()));
    row(out, "Codestream", facts.join(", "))
}

fn deviations(out: &mut Formatter<'_>, list: &[Finding]) -> Result {
    if list.is_empty() { row(out, "Deviations", "none") } else { findings(out, "Deviations", list) }
}

fn findings(out: &mut Formatter<'_>, heading: &str, list: &[Finding]) -> Result {
    if !list.is_empty() {
        writeln!(out, "  {heading}")?;
    }
    for Finding { id, text, count, first } in list {
        let (Place::Packet(number) | Place::Picture(number)) = first;
        let unit = if matches!(first, Place::Packet(_)) { "packet" } else { "picture" };
        match count {
            1 => writeln!(out, "    {id}: once, at {unit} {number}")?,
            _ => writeln!(out, "    {id}: {count} times, first at {unit} {number}")?,
        }
        writeln!(out, "      {text}")?;
    }
    Ok(())
}
