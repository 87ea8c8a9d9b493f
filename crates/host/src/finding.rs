use std::fmt;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    /// The gateway runs, but less well.
    Warning,
    /// The gateway will not start.
    Failure,
}

#[derive(Serialize)]
#[non_exhaustive]
pub struct Finding {
    pub check: String,
    pub verdict: Verdict,
    pub found: String,
    /// A command.
    pub fix: Option<String>,
}

impl Finding {
    pub(crate) fn ok(check: &str, found: impl Into<String>) -> Self {
        Self { check: check.into(), verdict: Verdict::Ok, found: found.into(), fix: None }
    }

    pub(crate) fn warning(check: &str, found: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { verdict: Verdict::Warning, fix: Some(fix.into()), ..Self::ok(check, found) }
    }

    pub(crate) fn failure_if(self, is_required: bool) -> Self {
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
