//! What DNS-SD says of a registry (IS-04, "Discovery: Registered Operation").

pub(crate) const SERVICE: &str = "_nmos-register._tcp";
/// The priority of a registry that gives no `pri`. IS-04 keeps values from 100 up for development.
const DEFAULT_PRIORITY: u32 = 100;

#[derive(Clone)]
pub(crate) struct Advert {
    /// The registry with the lowest value is preferred.
    pub(crate) priority: u32,
    /// The registry's host and port.
    pub(crate) address: String,
}

impl Advert {
    /// Returns none if this node cannot use the registry. `text` gives the values in its TXT record.
    pub(crate) fn new(address: String, text: impl Fn(&str) -> Option<String>) -> Option<Self> {
        let speaks_our_version = text("api_ver")?.split(',').any(|version| version.trim() == "v1.3");
        let is_open = text("api_proto")? == "http" && text("api_auth").is_none_or(|needed| needed == "false");
        let priority = text("pri").and_then(|priority| priority.parse().ok()).unwrap_or(DEFAULT_PRIORITY);
        (speaks_our_version && is_open).then_some(Self { priority, address })
    }
}
