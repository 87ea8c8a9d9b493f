use control::Method;

use super::target::Target;
use crate::console::{self, printable};

pub(super) fn run(target: &Target) -> anyhow::Result<()> {
    let difference = target.ask(Method::POST, "/api/v1/reload")?;
    let lines = ["added", "changed", "removed"].into_iter().flat_map(|verb| {
        difference[verb]
            .as_array()
            .into_iter()
            .flatten()
            .map(move |name| format!("{verb} {}\n", printable(name)))
    });
    let text: String = lines.collect();
    console::print(if text.is_empty() { "nothing has changed\n" } else { &text })
}
