//! Results on stdout and progress on stderr.

use std::cell::Cell;
use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use capture::Input;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

/// Work that ends sooner than this shows no progress bar.
const PROGRESS_BAR_DELAY: Duration = Duration::from_millis(200);

/// Opens a file whose reading shows a progress bar, if stderr is a terminal.
pub(crate) fn open(path: &Path) -> anyhow::Result<Input> {
    let mut input = Input::open(path)?;
    if io::stderr().is_terminal() {
        let style =
            ProgressStyle::with_template("{msg:10} {wide_bar} {percent:>3}% of {total_bytes}, {eta} left")?;
        let bar = ProgressBar::hidden().with_style(style).with_finish(ProgressFinish::AndClear);
        let (started, shown) = (std::time::Instant::now(), Cell::new(false));
        input.watch(move |pass, position, length| {
            // Warnings and results come between passes, so the bar is taken away at the end of each.
            if position == length {
                if shown.replace(false) {
                    bar.finish_and_clear();
                }
            } else if shown.get() {
                bar.set_position(position);
            } else if started.elapsed() > PROGRESS_BAR_DELAY {
                shown.set(true);
                bar.reset();
                bar.set_length(length);
                bar.set_message(pass);
                bar.set_draw_target(ProgressDrawTarget::stderr());
            }
        });
    }
    Ok(input)
}

/// A reader that stops early, as `head` does, is no failure.
pub(crate) fn print(result: impl Display) -> anyhow::Result<()> {
    match io::stdout().write_all(result.to_string().as_bytes()).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to stdout"),
    }
}

/// Goes to stderr when stdout carries a file.
pub(crate) fn summarize(stdout_is_free: bool, summary: String) -> anyhow::Result<()> {
    if stdout_is_free {
        return print(summary);
    }
    _ = io::stderr().write_all(summary.as_bytes());
    Ok(())
}

pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Rounded up, in the units of 2^20 bytes that hugepages come in.
pub(crate) fn megabytes(bytes: u64) -> u64 {
    bytes.div_ceil(1 << 20)
}

/// Says how many more streams fit. `workers` gives the core and the free buffers of each worker.
pub(crate) fn room(more_streams: u64, workers: impl Iterator<Item = (u64, u64)>) -> String {
    let free: Vec<_> =
        workers.map(|(core, buffers)| format!("{buffers} buffers free on core {core}")).collect();
    format!(
        "room: {} with default settings; {}",
        counted(more_streams as usize, "more stream"),
        free.join(", ")
    )
}

/// A value from a server, as text that cannot steer a terminal.
pub(crate) fn printable(value: &serde_json::Value) -> String {
    match value {
        serde_json::Value::Null => "?".into(),
        serde_json::Value::String(text) => text.replace(char::is_control, " "),
        other => other.to_string(),
    }
}
