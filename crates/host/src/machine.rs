//! Reads the kernel's files. A missing file reads as empty.

use std::fs::{self, OpenOptions};
use std::io;
use std::path::{Path, PathBuf};

pub(crate) struct Machine(PathBuf);

impl Machine {
    pub(crate) fn new(root: &Path) -> Self {
        Self(root.to_owned())
    }

    pub(crate) fn path(&self, relative: &str) -> PathBuf {
        self.0.join(relative)
    }

    pub(crate) fn text(&self, relative: &str) -> String {
        fs::read_to_string(self.path(relative)).unwrap_or_default().trim().to_owned()
    }

    /// Opens a file as a driver would, and closes it again.
    pub(crate) fn open_for_writing(&self, relative: &str) -> io::Result<()> {
        OpenOptions::new().read(true).write(true).open(self.path(relative)).map(drop)
    }

    pub(crate) fn number(&self, relative: &str) -> Option<usize> {
        self.text(relative).parse().ok()
    }

    /// The names in a folder, in order.
    pub(crate) fn names(&self, relative: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(relative)).into_iter().flatten().flatten();
        let mut names: Vec<_> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        names
    }

    /// The last component of a symbolic link's target.
    pub(crate) fn link(&self, relative: &str) -> Option<String> {
        Some(fs::read_link(self.path(relative)).ok()?.file_name()?.to_str()?.to_owned())
    }

    /// Reads a list of numbers such as `0-3,8`.
    pub(crate) fn cores(&self, relative: &str) -> Vec<usize> {
        let range = |range: &str| {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            Some(first.parse::<u16>().ok()?..=last.parse().ok()?)
        };
        self.text(relative).split(',').filter_map(range).flatten().map(usize::from).collect()
    }

    /// What follows `name` on its line of a file in /proc.
    pub(crate) fn words_after(&self, relative: &str, name: &str) -> Vec<String> {
        let text = self.text(relative);
        let line = text.lines().find_map(|line| line.strip_prefix(name));
        line.unwrap_or_default().split_whitespace().map(str::to_owned).collect()
    }

    /// Whether an interface is up, or `None` if there is no interface of that name.
    pub(crate) fn interface_is_up(&self, name: &str) -> Option<bool> {
        // After `unshare` or `nsenter`, /sys still lists the interfaces of the namespace that was left.
        if self.0 == Path::new("/") {
            // Asking the kernel about a name that it does not have would make it look for a module.
            let (list, line) = (self.text("proc/self/net/dev"), format!("{name}:"));
            let exists = list.lines().any(|listed| listed.trim_start().starts_with(&line));
            return exists.then(|| dpdk::interface::is_running(name));
        }
        let state = self.text(&format!("sys/class/net/{name}/operstate"));
        (!state.is_empty()).then(|| state != "down")
    }

    /// Whether the process has the capability with this number in capabilities(7).
    pub(crate) fn has_capability(&self, number: u32) -> bool {
        let mask = self.words_after("proc/self/status", "CapEff:").concat();
        u64::from_str_radix(&mask, 16).is_ok_and(|mask| mask >> number & 1 == 1)
    }
}

/// The command that adds to the kernel's command line on Debian.
pub(crate) fn boot_with(arguments: &str) -> String {
    format!(
        "echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX {arguments}\"' | sudo tee -a /etc/default/grub.d/xsgate.cfg \
         && sudo update-grub   # then reboot"
    )
}
