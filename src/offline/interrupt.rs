//! Leaves no temporary file behind when the user interrupts.

use std::path::Path;

use capture::Output;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub(super) fn remove_on_interrupt<'a>(outputs: impl IntoIterator<Item = &'a Output>) -> std::io::Result<()> {
    let paths: Vec<_> = outputs.into_iter().filter_map(Output::temporary_path).map(Path::to_owned).collect();
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    std::thread::spawn(move || {
        if let Some(signal) = signals.forever().next() {
            paths.iter().for_each(|path| _ = std::fs::remove_file(path));
            _ = signal_hook::low_level::emulate_default_handler(signal);
        }
    });
    Ok(())
}
