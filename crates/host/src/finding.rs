//! The result of one check.

use std::fmt;

use serde::Serialize;

/// How much a finding matters to the gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// Nothing needs to change.
    Ok,
    /// The gateway runs, but less well.
    Warning,
    /// The gateway will not start, or will not work.
    Failure,
}

/// The result of one check of the machine. `Display` writes it as `xsgate doctor` shows it.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The name of the check, such as `hugepages`.
    pub check: String,
    /// Whether the gateway can run as things are.
    pub verdict: Verdict,
    /// What the check found, in words.
    pub found: String,
    /// The command or setting that mends the fault, if there is a fault.
    pub fix: Option<String>,
}

impl Finding {
    /// A check that has found nothing to change.
    pub fn ok(check: &str, found: impl Into<String>) -> Self {
        Self { check: check.into(), verdict: Verdict::Ok, found: found.into(), fix: None }
    }

    /// A check that has found a fault, which `fix` mends.
    pub fn warning(check: &str, found: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { verdict: Verdict::Warning, fix: Some(fix.into()), ..Self::ok(check, found) }
    }

    /// Makes the finding a failure if `is_required`.
    pub fn failure_if(self, is_required: bool) -> Self {
        Self { verdict: if is_required { Verdict::Failure } else { self.verdict }, ..self }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = match self.verdict {
            Verdict::Ok => "ok",
            Verdict::Warning => "warn",
            Verdict::Failure => "FAIL",
        };
        write!(out, "{verdict:4}  {}: {}", self.check, self.found)?;
        self.fix.iter().try_for_each(|fix| write!(out, "\n      fix: {fix}"))
    }
}
