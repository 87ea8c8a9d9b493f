//! What the tests of the binary share. It uses none of the project's crates, so that it is a second opinion.

pub(crate) mod pcap;

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_xsgate");

/// Says that the calling test is skipped, or fails it under `CI=true`.
pub(crate) fn skip(reason: &str) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("test");
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{test} {reason}, and CI=true allows no skipping");
    // Not eprintln!, which the harness hides for a test that passes.
    let _ = writeln!(std::io::stderr(), "skipped: {test} {reason}");
}

pub(crate) fn is_root() -> bool {
    std::fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0)
}

/// Use as `if !common::root() { return }`.
pub(crate) fn root() -> bool {
    if !is_root() {
        skip("needs root");
    }
    is_root()
}

/// Use as `let Some(shared) = common::shared() else { return }`.
pub(crate) fn shared() -> Option<Shared> {
    let folder = checkout().join("../shared");
    if folder.join("tools/xscheck.py").exists() {
        return Some(Shared(folder));
    }
    skip("needs ../shared beside the checkout");
    None
}

pub(crate) fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// A Python with the packages that `scripts/test` installs. None if the test must be skipped.
pub(crate) fn python() -> Option<Command> {
    let python = checkout().join("target/python-tools/bin/python");
    if !python.exists() {
        skip("needs the Python packages that scripts/test installs");
        return None;
    }
    Some(Command::new(python))
}

/// `1080p.jxs`, `1080i.jxs` or `180p.jxs`.
pub(crate) fn testcard(name: &str) -> PathBuf {
    checkout().join("testcard").join(name)
}

/// The test material that may not be copied into the project.
pub(crate) struct Shared(PathBuf);

impl Shared {
    pub(crate) fn path(&self, relative: &str) -> PathBuf {
        self.0.join(relative)
    }

    pub(crate) fn codestreams(&self) -> Vec<PathBuf> {
        self.files("codestreams", "jxs")
    }

    pub(crate) fn captures(&self) -> Vec<PathBuf> {
        self.files("captures", "pcap")
    }

    fn files(&self, folder: &str, extension: &str) -> Vec<PathBuf> {
        let entries = std::fs::read_dir(self.path(folder)).unwrap();
        let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
        files.retain(|path| path.extension().is_some_and(|found| found == extension));
        files.sort();
        assert!(!files.is_empty(), "no .{extension} files in ../shared/{folder}");
        files
    }

    /// Runs the independent checker: `shared.xscheck(&[&capture, &"--same-as", &source]).ok()`.
    pub(crate) fn xscheck(&self, arguments: Arguments) -> Ran {
        let mut python = Command::new("python3");
        run(python.arg("-B").arg(self.path("tools/xscheck.py")).args(arguments))
    }
}

/// Paths and strings mixed: `&[&"pack", &path]`.
pub(crate) type Arguments<'a> = &'a [&'a dyn AsRef<OsStr>];

/// The binary with its arguments, not yet started.
pub(crate) fn command(arguments: Arguments) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments);
    command
}

/// Runs the binary to its end.
pub(crate) fn xsgate(arguments: Arguments) -> Ran {
    run(&mut command(arguments))
}

pub(crate) fn run(command: &mut Command) -> Ran {
    let Output { status, stdout, stderr } =
        command.output().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
    Ran {
        command: format!("{command:?}"),
        code: status.code(),
        stdout: String::from_utf8_lossy(&stdout).into_owned(),
        stderr: String::from_utf8_lossy(&stderr).into_owned(),
    }
}

/// A program that has ended.
#[must_use]
pub(crate) struct Ran {
    command: String,
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// What a program printed, once its exit status has been checked.
pub(crate) struct Printed {
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Ran {
    #[track_caller]
    pub(crate) fn ok(self) -> Printed {
        self.exits(0, "")
    }

    /// Requires the exit status `code`, and `words` on stderr.
    #[track_caller]
    pub(crate) fn exits(self, code: i32, words: &str) -> Printed {
        let Self { command, code: found, stdout, stderr } = self;
        assert!(
            found == Some(code) && stderr.contains(words),
            "{command}\nexpected status {code} and {words:?} on stderr, found {found:?}\n{stdout}{stderr}"
        );
        Printed { stdout, stderr }
    }
}

pub(crate) fn read_json(path: &Path) -> serde_json::Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

/// A folder that is removed on drop.
pub(crate) struct Scratch(tempfile::TempDir);

impl Scratch {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn folder(&self) -> &Path {
        self.0.path()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    pub(crate) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        std::fs::write(&path, bytes).unwrap();
        path
    }

    /// Packs `source` into the capture `name`. `flags` are split at spaces: `--mode slice --rate 50`.
    #[track_caller]
    pub(crate) fn pack(&self, source: &Path, name: &str, flags: &str) -> PathBuf {
        self.make("pack", source, name, flags)
    }

    #[track_caller]
    pub(crate) fn convert(&self, source: &Path, name: &str, flags: &str) -> PathBuf {
        self.make("convert", source, name, flags)
    }

    /// The codestreams that `unpack` finds in a capture.
    #[track_caller]
    pub(crate) fn unpack(&self, source: &Path, flags: &str) -> Vec<u8> {
        std::fs::read(self.make("unpack", source, "unpacked.jxs", flags)).unwrap()
    }

    /// Runs `xsgate SUBCOMMAND SOURCE NAME FLAGS`.
    pub(crate) fn attempt(&self, subcommand: &str, source: &Path, name: &str, flags: &str) -> Ran {
        run(command(&[&subcommand, &source, &self.path(name)]).args(flags.split_whitespace()))
    }

    #[track_caller]
    fn make(&self, subcommand: &str, source: &Path, name: &str, flags: &str) -> PathBuf {
        self.attempt(subcommand, source, name, flags).ok();
        self.path(name)
    }
}
