//! What a check has found wrong, and at which key.

/// A failed check.
pub(crate) struct Fault {
    /// The index of the stream at fault, if it is a stream's.
    pub(crate) stream: Option<usize>,
    /// The name of an earlier stream that it clashes with.
    pub(crate) other_stream: Option<String>,
    /// The path of the key, such as `input.0.port`: from the stream's table, or else from the top of the file.
    pub(crate) key: String,
    pub(crate) message: String,
}

impl Fault {
    pub(crate) fn new(key: impl Into<String>, message: impl ToString) -> Self {
        Self { stream: None, other_stream: None, key: key.into(), message: message.to_string() }
    }

    pub(crate) fn in_stream(self, index: usize) -> Self {
        Self { stream: Some(index), ..self }
    }

    /// Makes the key relative to the stream, if it is relative to the table of one of the stream's flows.
    pub(crate) fn in_flow(self, side: &str, number: usize) -> Self {
        Self { key: format!("{side}.{number}.{}", self.key), ..self }
    }

    pub(crate) fn clashing_with(self, other: &str) -> Self {
        Self { other_stream: Some(other.into()), ..self }
    }

    /// The path of the key from the top of the file, such as `stream.2.input.0.port`.
    pub(crate) fn path(&self) -> String {
        self.stream.map_or(self.key.clone(), |index| format!("stream.{index}.{}", self.key))
    }
}

/// Returns a [`Fault`], from a format string for its key and one for its message.
macro_rules! refuse {
    ($key:literal, $($message:tt)+) => {
        return Err(Fault::new(format!($key), format!($($message)+)))
    };
}

pub(crate) use refuse;
