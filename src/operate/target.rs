//! Which running gateway a command speaks to.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use config::Control;
use control::{Client, Method};
use serde_json::Value;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub(crate) struct Target {
    /// The gateway's configuration file, or its address
    #[arg(value_name = "CONFIG|URL", default_value = "http://127.0.0.1:9134")]
    gateway: String,
    /// The file with the gateway's token, which changes need [default: the configuration's]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The gateway's TLS certificate, which is then the only one trusted [default: the configuration's]
    #[arg(long, value_name = "FILE")]
    certificate: Option<PathBuf>,
}

impl Target {
    pub(super) fn ask(&self, method: Method, path: &str) -> anyhow::Result<Value> {
        let (mut url, mut control) = (self.gateway.clone(), Control::default());
        if Path::new(&self.gateway).is_file() || !self.gateway.contains(':') {
            control = Control::load(Path::new(&self.gateway))?;
            let no_listener =
                || format!("{url} has no `listen` in [control]; add one. Without it, SIGHUP still reloads");
            let mut address = control.listen.with_context(no_listener)?;
            if address.ip().is_unspecified() {
                address.set_ip(if address.is_ipv4() {
                    Ipv4Addr::LOCALHOST.into()
                } else {
                    Ipv6Addr::LOCALHOST.into()
                });
            }
            url = address.to_string();
        }
        let token_file =
            self.token_file.as_ref().or(control.token_file.as_ref()).filter(|_| !method.is_safe());
        let token = token_file.map(|file| config::load_token(file)).transpose()?;
        let certificate = self.certificate.as_deref().or(control.tls_certificate.as_deref());
        let answer =
            Client::for_url(&url, certificate, token, REQUEST_TIMEOUT)?.request_blocking(method, path);
        let advice =
            "is the gateway running, with `listen` in [control]? If it has TLS, use https and --certificate";
        let answer = answer.map_err(|error| anyhow!("{error:#}; {advice}"))?;
        ensure!(
            answer.status != 401,
            "the gateway wants its token; name the file that holds it with --token-file"
        );
        Ok(answer.to_json()?)
    }
}
