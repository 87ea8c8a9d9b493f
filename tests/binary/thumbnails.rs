//! Thumbnails, from a running gateway and from a capture.

use crate::common::{self, Scratch, pcap, testcard, xsgate};
use crate::gateway::http::stream_path;
use crate::gateway::*;

/// Requires that a JPEG shows one of the eight pictures of the small test card.
#[track_caller]
fn assert_is_card(jpeg: &[u8]) {
    let (shown, file) =
        (image::load_from_memory(jpeg).unwrap().into_rgb8(), std::fs::read(testcard("180p.jxs")).unwrap());
    let is_like = |codestream: &[u8]| {
        let card = oxideav_jpegxs::decode_rgb8(codestream).unwrap();
        let error: u64 =
            shown.iter().zip(&card.data).map(|(one, other)| u64::from(one.abs_diff(*other))).sum();
        shown.dimensions() == (card.width, card.height) && error / (card.data.len() as u64) < 12
    };
    assert!(file.chunks(file.len() / 8).any(is_like));
}

#[test]
fn a_stream_shows_its_picture_to_whoever_has_the_token() {
    let scratch = Scratch::new();
    scratch.write("token", "sesame");
    let quiet = stream("quiet", &[("in", "239.7.7.7:5004")], &[("out", "239.7.7.8:5004")], "mode = 'slice'");
    let (mut gateway, http) =
        Gateway::serving(&scratch, &(looping(&scratch, "control.token_file = 'token'\n") + &quiet));
    let (path, trusted) = (stream_path("cam") + "/thumbnail", http.with("Authorization: Bearer sesame"));
    http.get(&path).is(401, "needs the gateway's token");
    http.with("Authorization: Bearer barley").get(&path).is(401, "token is wrong");
    trusted.get(&(stream_path("quiet") + "/thumbnail")).is(409, "no signal");
    gateway.wait_until("it has a thumbnail", |_| {
        let answer = trusted.get(&path);
        (answer.status() == 200).then(|| assert_is_card(&answer.body)).is_some()
    });
    assert_eq!(gateway.stop("TERM")["streams"][0]["pictures_damaged"], 0);
}

#[test]
fn inspect_writes_a_thumbnail_or_says_why_not() {
    let scratch = Scratch::new();
    let jpeg = scratch.path("picture.jpg");
    let inspect = |records: &[pcap::Record]| {
        xsgate(&[&"inspect", &scratch.write("in.pcap", pcap::encode(records)), &"--thumbnail", &jpeg])
    };
    let card = small_card(&scratch, 1);
    inspect(&card).ok();
    assert_is_card(&std::fs::read(&jpeg).unwrap());
    let Some(shared) = common::shared() else { return };
    for name in ["s_420_8_high_ref", "720p_422_10_lossless_ref", "s_422_10_light_ref"] {
        let file = shared.codestreams().into_iter().find(|path| path.file_stem().unwrap() == name).unwrap();
        inspect(&packed(&scratch, &file, "--mode slice --rate 50 --repeat 2")).ok();
    }
    let tdc = shared.codestreams().into_iter().find(|path| path.to_string_lossy().contains("tdc")).unwrap();
    inspect(&packed(&scratch, &tdc, "--mode slice --rate 50")).exits(1, "TDC");
}
