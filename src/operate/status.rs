use std::io::{IsTerminal, Write, stdout};
use std::time::Duration;

use control::Method;
use serde_json::Value;

use super::target::Target;
use crate::console::{self, printable};

const CLEAR_SCREEN: &str = "\x1B[H\x1B[2J";

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    target: Target,
    /// Show it again every second, until interrupted
    #[arg(long)]
    watch: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let fetch = || {
        let report = arguments.target.ask(Method::GET, "/api/v1/status")?;
        anyhow::Ok(if arguments.json { format!("{report:#}\n") } else { summary(&report) })
    };
    let mut text = fetch()?;
    if !arguments.watch {
        return console::print(text);
    }
    let (before, after) = if stdout().is_terminal() { (CLEAR_SCREEN, "") } else { ("", "\n") };
    // It ends when its reader does, but rides out a gateway's restart.
    while write!(stdout(), "{before}{text}{after}").and_then(|()| stdout().flush()).is_ok() {
        std::thread::sleep(Duration::from_secs(1));
        text = fetch().unwrap_or_else(|error| format!("{error:#}\n"));
    }
    Ok(())
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn joined(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

fn scaled(value: &Value, unit: f64) -> String {
    value.as_f64().map_or("-".into(), |value| format!("{:.1}", value / unit))
}

/// A duration in the unit that suits it.
fn duration(nanos: Option<f64>) -> String {
    let Some(nanos) = nanos else { return "-".into() };
    let units = [(86_400e9, "d"), (3600e9, "h"), (60e9, "min"), (1e9, "s"), (1e6, "ms")];
    let (size, unit) = units.into_iter().find(|unit| nanos.abs() >= unit.0).unwrap_or((1e3, "µs"));
    format!("{:.1} {unit}", nanos / size)
}

fn row(stream: &Value) -> [String; 11] {
    let (format, alarms) = (&stream["format"], joined(list(&stream["alarms"]).map(printable)));
    let flows = |side| joined(list(&stream[side]).map(|flow| printable(&flow["address"])));
    let mode = printable(&stream["mode"]);
    let scan = if format["interlaced"] == true { 'i' } else { 'p' };
    let video = format!("{}x{}{scan} {}", format["width"], format["height"], printable(&format["rate"]));
    [
        printable(&stream["name"]),
        match alarms.is_empty() {
            true if ["inputs", "outputs"]
                .iter()
                .any(|side| list(&stream[side]).all(|it| it["enabled"] == false)) =>
            {
                "off".into()
            }
            true => "ok".into(),
            false => alarms,
        },
        flows("inputs"),
        flows("outputs"),
        if stream["mode"] == "passthrough" {
            mode
        } else {
            format!("{} > {mode}", printable(&format["input_mode"]))
        },
        match (format, &stream["inputs"][0]["carries"]) {
            (Value::Null, Value::Null) => "-".into(),
            (Value::Null, carried) => printable(carried),
            _ => video,
        },
        scaled(&stream["rates"]["bits_out"], 1e6),
        stream["packets_lost"].to_string(),
        stream["pictures_damaged"].to_string(),
        duration(stream["skew_ns"].as_f64()),
        duration(stream["latency_ns"]["p99"].as_f64()),
    ]
}

/// An older gateway does not report its memory.
fn memory(report: &Value) -> Option<[String; 2]> {
    let memory = &report["memory"];
    let (taken, needed) =
        (console::megabytes(memory["bytes"].as_u64()?), console::megabytes(memory["needed_bytes"].as_u64()?));
    let free = list(&report["workers"])
        .filter_map(|worker| worker["core"].as_u64().zip(worker["mbufs_free"].as_u64()));
    Some([
        format!("memory: {needed} MB needed, {taken} MB taken"),
        console::room(memory["more_streams"].as_u64()?, free),
    ])
}

fn summary(report: &Value) -> String {
    const FIRST_NUMBER: usize = 6;
    let head =
        ["stream", "health", "input", "output", "mode", "format", "Mb/s", "lost", "damaged", "skew", "p99"];
    let rows: Vec<_> =
        [head.map(String::from)].into_iter().chain(list(&report["streams"]).map(row)).collect();
    let widths: [_; 11] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let mut lines = Vec::new();
    for row in &rows {
        let cell = |(column, (text, width)): (usize, (&String, usize))| match column {
            ..FIRST_NUMBER => format!("{text:width$}"),
            _ => format!("{text:>width$}"),
        };
        lines.push(row.iter().zip(widths).enumerate().map(cell).collect::<Vec<_>>().join("  "));
    }
    let core = |worker: &Value| format!("core {} is {}% busy", worker["core"], scaled(&worker["busy"], 0.01));
    lines.push(format!(
        "up {}; {}",
        duration(report["seconds"].as_f64().map(|seconds| seconds * 1e9)),
        joined(list(&report["workers"]).map(core))
    ));
    lines.extend(memory(report).into_iter().flatten());
    // A stream's row has the names of its alarms already.
    let adds_to_rows = |raised: &&Value| {
        raised["cause"].is_string()
            || !model::AlarmKind::FOR_STREAMS.iter().any(|it| raised["alarm"] == it.name())
    };
    lines.extend(list(&report["alarms"]).filter(adds_to_rows).map(|raised| {
        let cause = raised["cause"]
            .as_str()
            .map(|_| format!(": {}", printable(&raised["cause"])))
            .unwrap_or_default();
        format!("alarm: {} {}{cause}", printable(&raised["alarm"]), printable(&raised["subject"]))
    }));
    lines.join("\n") + "\n"
}
