//! How the commands treat their files, their pipes and their memory.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use crate::common;
use crate::common::{Scratch, testcard};

fn sent(scratch: &Scratch) -> PathBuf {
    scratch.pack(&testcard("180p.jxs"), "in.pcap", "--mode codestream --rate 50")
}

fn names(scratch: &Scratch) -> Vec<String> {
    let entries = fs::read_dir(scratch.folder()).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn fifo(scratch: &Scratch) -> PathBuf {
    common::run(Command::new("mkfifo").arg(scratch.path("fifo"))).ok();
    scratch.path("fifo")
}

#[test]
fn the_input_is_never_overwritten_by_any_name() {
    let scratch = Scratch::new();
    let input = sent(&scratch);
    let before = fs::read(&input).unwrap();
    symlink("in.pcap", scratch.path("soft")).unwrap();
    fs::hard_link(&input, scratch.path("hard")).unwrap();
    for name in ["in.pcap", "./in.pcap", "soft", "hard"] {
        scratch.attempt("convert", &input, name, "--to slice").exits(1, "same file");
        scratch.attempt("unpack", &input, name, "").exits(1, "same file");
        let (output, report) = (scratch.path("out"), scratch.path(name));
        common::xsgate(&[&"convert", &input, &output, &"--to=slice", &"--report", &report])
            .exits(1, "same file");
    }
    let output = scratch.path("out");
    common::xsgate(&[&"convert", &input, &output, &"--to=slice", &"--report", &output]).exits(1, "same file");
    assert!(fs::read(&input).unwrap() == before);
    assert_eq!(names(&scratch), ["hard", "in.pcap", "soft"]);

    let card = scratch.write("card.jxs", fs::read(testcard("180p.jxs")).unwrap());
    scratch.attempt("pack", &card, "card.jxs", "--mode slice --rate 50").exits(1, "same file");
}

#[test]
fn a_failure_leaves_the_old_output_and_nothing_else() {
    let scratch = Scratch::new();
    let (input, output) = (sent(&scratch), scratch.write("out", "old"));
    scratch.attempt("convert", &input, "out", "--to slice --flow 192.0.2.1:1").exits(1, "no packet goes to");
    // A limit on file size makes writing fail part of the way through, as a full disk does.
    let script = r#"trap "" XFSZ; ulimit -f 64; exec "$0" convert "$1" "$2" --to slice"#;
    common::run(Command::new("sh").args(["-c", script, common::BINARY]).args([&input, &output]))
        .exits(1, "cannot write");
    assert_eq!(fs::read_to_string(&output).unwrap(), "old");
    assert_eq!(names(&scratch), ["in.pcap", "out"]);
    scratch.attempt("convert", &input, "absent/out", "--to slice").exits(1, "cannot write");
}

#[test]
fn an_interrupted_command_leaves_nothing() {
    let scratch = Scratch::new();
    let (input, report) = (sent(&scratch), scratch.path("report.json"));
    // The capture is more than the pipe holds, so the command stays at work until the signal comes.
    let mut command =
        common::command(&[&"convert", &input, &"/dev/stdout", &"--to=slice", &"--report", &report]);
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    std::io::Read::read_exact(child.stdout.as_mut().unwrap(), &mut [0]).unwrap();
    assert_eq!(names(&scratch).len(), 2, "the report has a temporary file");
    common::run(Command::new("sh").args(["-c", &format!("kill -TERM {}", child.id())])).ok();
    assert_eq!(child.wait().unwrap().signal(), Some(15));
    assert_eq!(names(&scratch), ["in.pcap"]);
}

#[test]
fn a_replaced_output_keeps_its_link_and_its_permissions() {
    let scratch = Scratch::new();
    let (input, target) = (sent(&scratch), scratch.write("target", "old"));
    fs::set_permissions(&target, fs::Permissions::from_mode(0o640)).unwrap();
    symlink("target", scratch.path("link")).unwrap();
    assert!(scratch.convert(&input, "link", "--to slice").is_symlink());
    assert_eq!(common::pcap::pictures(&common::pcap::read(&target)).len(), 8);
    assert_eq!(fs::metadata(&target).unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn pipes_and_devices_are_written_and_not_replaced() {
    let scratch = Scratch::new();
    let input = sent(&scratch);
    let expected = fs::read(scratch.convert(&input, "out.pcap", "--to slice")).unwrap();

    let fifo = fifo(&scratch);
    let reader = std::thread::spawn({
        let fifo = fifo.clone();
        move || fs::read(fifo).unwrap()
    });
    scratch.convert(&input, "fifo", "--to slice");
    // Checked before any device is named, so that a fault shows here and does the machine no harm.
    assert!(fs::metadata(&fifo).unwrap().file_type().is_fifo());
    assert!(reader.join().unwrap() == expected);

    let to_stdout = || common::command(&[&"convert", &input, &"/dev/stdout", &"--to=slice"]);
    assert!(to_stdout().output().unwrap().stdout == expected);
    let redirected = scratch.path("redirected");
    common::run(to_stdout().stdout(File::create(&redirected).unwrap())).ok();
    assert!(fs::read(redirected).unwrap() == expected);

    let printed =
        common::xsgate(&[&"convert", &input, &"/dev/null", &"--to=slice", &"--report=/dev/stdout"]).ok();
    let report: serde_json::Value = serde_json::from_str(&printed.stdout).unwrap();
    assert_eq!(report["streams"][0]["pictures_ok"], 8);
    assert!(fs::metadata("/dev/null").unwrap().file_type().is_char_device());
}

#[test]
fn a_pipe_can_be_the_input() {
    let scratch = Scratch::new();
    let (capture, output) = (fs::read(sent(&scratch)).unwrap(), scratch.path("out.jxs"));
    let mut command = common::command(&[&"unpack", &"/dev/stdin", &output]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(&capture).unwrap();
    assert!(child.wait().unwrap().success());
    assert!(fs::read(output).unwrap() == fs::read(testcard("180p.jxs")).unwrap());
}

#[test]
fn a_closed_stdout_is_no_panic() {
    let scratch = Scratch::new();
    let (input, output) = (sent(&scratch), scratch.path("out"));
    let closed = || std::io::pipe().unwrap().1;
    let run = |arguments: common::Arguments| common::run(common::command(arguments).stdout(closed()));
    assert_eq!(run(&[&"inspect", &input]).ok().stderr, "");
    assert_eq!(run(&[&"convert", &input, &output, &"--to=slice"]).ok().stderr, "");
    run(&[&"unpack", &input, &"/dev/stdout"]).exits(1, "Broken pipe");
}

/// The most memory that the binary held, in KiB.
fn peak_memory(arguments: common::Arguments) -> u64 {
    let script = "import resource, subprocess, sys\n\
                  subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)\n\
                  print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)";
    let mut python = Command::new("python3");
    common::run(python.args(["-c", script, common::BINARY]).args(arguments))
        .ok()
        .stdout
        .trim()
        .parse()
        .unwrap()
}

#[test]
fn memory_does_not_grow_with_the_file() {
    let scratch = Scratch::new();
    let (capture, pictures) = (scratch.path("a.pcap"), scratch.path("a.jxs"));
    let [short, long] = [10, 90].map(|frames| {
        scratch.pack(
            &testcard("1080p.jxs"),
            "a.pcap",
            &format!("--mode codestream --rate 50 --repeat {frames}"),
        );
        [
            peak_memory(&[&"convert", &capture, &"/dev/null", &"--to=slice"]),
            peak_memory(&[&"convert", &capture, &"/dev/null", &"--to=slice", &"--pacing=narrow"]),
            peak_memory(&[&"inspect", &capture]),
            peak_memory(&[&"unpack", &capture, &pictures]),
            peak_memory(&[&"pack", &pictures, &"/dev/null", &"--mode=slice", &"--rate=50"]),
            peak_memory(&[&"inspect", &pictures]),
        ]
    });
    // The longer file has 60 MiB more.
    assert!(
        short.iter().zip(long).all(|(short, long)| long < short + 6 * 1024),
        "{short:?} KiB, then {long:?}"
    );
}

#[test]
fn long_work_shows_a_progress_bar_on_a_terminal() {
    let scratch = Scratch::new();
    let input = scratch.pack(&testcard("1080p.jxs"), "in.pcap", "--mode codestream --rate 50 --repeat 20");
    // Its output is taken slowly until the bar shows, so the work is long on any machine.
    let script = r#"
import os, pty, select, subprocess, sys
terminal, stderr = pty.openpty()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.PIPE, stderr=stderr, env={"TERM": "xterm"})
shown = b""
while child.stdout.read(65536):
    if select.select([terminal], [], [], 0 if b"%" in shown else 0.05)[0]:
        shown += os.read(terminal, 65536)
sys.stdout.buffer.write(shown)
sys.exit(child.wait())"#;
    let mut python = Command::new("python3");
    python.args(["-c", script, common::BINARY, "convert"]).arg(input).args(["/dev/stdout", "--to=slice"]);
    let shown = common::run(&mut python).ok().stdout;
    assert!(shown.contains("converting") && shown.contains("% of 15."), "{shown:?}");
}
