//! Thumbnails. A picture is decoded in a child process, so that no picture can crash or slow its parent.

mod decoder;
mod route;

use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Context, bail};

pub(crate) use self::decoder::Arguments as DecoderArguments;
pub(crate) use self::route::routes;

/// The subcommand that the child process runs.
pub(crate) const DECODER: &str = "decode-thumbnail";

/// Makes a JPEG of a frame, or of one field of a frame.
pub(crate) fn of_codestream(codestream: &[u8], is_field: bool) -> anyhow::Result<Vec<u8>> {
    run_decoder(codestream, |command| command.args(is_field.then_some("--field")))
}

/// The child inherits the calling thread's cores, which are never the workers'.
fn run_decoder(
    input: &[u8],
    configure: impl FnOnce(&mut Command) -> &mut Command,
) -> anyhow::Result<Vec<u8>> {
    // A capture is read twice, so it must be a file. This one takes no disk.
    let mut file =
        std::fs::File::from(rustix::fs::memfd_create("thumbnail", rustix::fs::MemfdFlags::CLOEXEC)?);
    file.write_all(input)?;
    // This path still leads to the running program after an upgrade has replaced its file.
    let mut command = Command::new("/proc/self/exe");
    command
        .arg(DECODER)
        .stdin(file)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .env_remove("RUST_BACKTRACE");
    let ended = configure(&mut command).output().context("cannot start the decoder")?;
    if ended.status.success() {
        return Ok(ended.stdout);
    }
    match String::from_utf8_lossy(&ended.stderr).lines().find_map(|line| line.strip_prefix("error: ")) {
        Some(reason) => bail!("{}", reason.trim_start_matches("/dev/stdin: ")),
        None => bail!(
            "the picture cannot be decoded within the decoder's limits on time and memory ({})",
            ended.status
        ),
    }
}
