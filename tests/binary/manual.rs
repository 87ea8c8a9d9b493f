//! The manual: its links, and the README's examples as the package installs them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common;
use crate::common::Scratch;

/// A Markdown page, split into its prose and its fenced blocks.
struct Page {
    prose: Vec<String>,
    /// The language and the text of each block.
    blocks: Vec<(String, String)>,
}

impl Page {
    fn read(path: &Path) -> Self {
        let text = fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        let (mut prose, mut blocks, mut lines) = (Vec::new(), Vec::new(), text.lines().map(str::trim));
        while let Some(line) = lines.next() {
            if let Some(language) = line.strip_prefix("```") {
                let block: Vec<_> = lines.by_ref().take_while(|&line| line != "```").collect();
                blocks.push((language.to_owned(), block.join("\n")));
            } else {
                prose.push(line.to_owned());
            }
        }
        Self { prose, blocks }
    }

    /// The targets of its links and images, other than URLs.
    fn relative_links(&self) -> Vec<&str> {
        let starts = self.prose.iter().flat_map(|line| line.split("](").skip(1));
        starts.filter_map(|rest| rest.split(')').next()).filter(|target| !target.contains(':')).collect()
    }

    /// Whether a heading has this anchor, by GitHub's rule.
    fn has_anchor(&self, anchor: &str) -> bool {
        self.prose.iter().filter(|line| line.starts_with('#')).any(|line| {
            let heading = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
            heading.replace(|it: char| !it.is_alphanumeric() && it != '-' && it != '_', "") == anchor
        })
    }

    fn blocks_in(&self, language: &str) -> Vec<&str> {
        self.blocks.iter().filter(|block| block.0 == language).map(|block| block.1.as_str()).collect()
    }
}

fn files_in(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = paths.filter(|path| path.extension().is_some_and(|it| it == extension)).collect();
    assert!(!files.is_empty(), "no .{extension} files in {}", folder.display());
    files
}

fn broken_links(path: &Path) -> Vec<String> {
    let resolves = |link: &str| {
        let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
        let target = if file.is_empty() { path.to_owned() } else { path.parent().unwrap().join(file) };
        target.exists() && (anchor.is_empty() || Page::read(&target).has_anchor(anchor))
    };
    let page = Page::read(path);
    let broken = page.relative_links().into_iter().filter(|&link| !resolves(link));
    broken.map(|link| format!("{}: {link}", path.display())).collect()
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let mut pages = files_in(&common::checkout().join("docs"), "md");
    pages.extend(["README.md", "CONTRIBUTING.md"].map(|name| common::checkout().join(name)));
    let broken: Vec<_> = pages.iter().flat_map(|page| broken_links(page)).collect();
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn a_missing_file_or_heading_is_a_broken_link() {
    let scratch = Scratch::new();
    let text = "## 1. A `key`'s use\n```sh\n# comment\n```\n[a](#1-a-keys-use) [b](a.md#comment) [c](b.md)\n";
    let broken = broken_links(&scratch.write("a.md", text));
    assert_eq!(broken.len(), 2, "{broken:?}");
    assert!(broken[0].ends_with(": a.md#comment") && broken[1].ends_with(": b.md"), "{broken:?}");
}

#[test]
fn the_readme_s_offline_examples_work_from_the_package() {
    let scratch = Scratch::new();
    let mut build = Command::new(common::checkout().join("scripts/build-deb"));
    let package = common::run(build.arg(scratch.folder()).env("XSGATE_BINARY", common::BINARY)).ok().stdout;
    let root = scratch.path("root");
    common::run(Command::new("dpkg-deb").args(["--extract", package.trim()]).arg(&root)).ok();

    let readme = Page::read(&common::checkout().join("README.md"));
    scratch.write("gateway.toml", readme.blocks_in("toml")[0]);
    // The other lines build xsgate, or start with `sudo` because they need a NIC.
    let lines = readme.blocks_in("sh").into_iter().flat_map(str::lines);
    let examples: Vec<_> = lines.filter(|line| line.starts_with("xsgate ")).collect();
    let subcommands: Vec<_> = examples.iter().filter_map(|line| line.split(' ').nth(1)).collect();
    assert_eq!(subcommands, ["pack", "convert", "inspect", "unpack", "check"]);
    for example in examples {
        let script = format!("\"$ROOT\"/usr/bin/{}", example.replace(" /usr/", " \"$ROOT\"/usr/"));
        let mut shell = Command::new("sh");
        common::run(shell.args(["-c", &script]).env("ROOT", &root).current_dir(scratch.folder())).ok();
    }
    let card = fs::read(common::testcard("1080p.jxs")).unwrap();
    assert!(fs::read(scratch.path("card.jxs")).unwrap() == card.repeat(50));

    // `check` fails if the package lacks an SDP file that an example reads.
    for example in files_in(&root.join("usr/share/doc/xsgate/dpdk-config"), "toml") {
        common::run(Command::new(root.join("usr/bin/xsgate")).arg("check").arg(example)).ok();
    }
}
