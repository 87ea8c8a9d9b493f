//! Any text is a configuration, or an error that can be shown.
#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let text = sdp::decode(file);
    // Those keys make the reader open whatever file they name.
    if !text.contains("sdp") && !text.contains("_file") && !text.contains('\\') {
        match config::Config::parse(&text, std::path::Path::new("fuzz.toml")) {
            Ok(config) => config.streams.iter().for_each(|stream| assert!(stream.needed_mtu() <= 9012)),
            Err(error) => assert!(error.to_string().starts_with("fuzz.toml")),
        }
    }
});
