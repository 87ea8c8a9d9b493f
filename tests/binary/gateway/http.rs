//! A plain HTTP client and server, so that tests can send what no library would.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::Value;

/// A request or a response.
pub(crate) struct Message {
    /// The first line and the headers.
    pub(crate) head: String,
    pub(crate) body: Vec<u8>,
}

impl Message {
    /// None if the connection ends first.
    pub(crate) fn read(from: impl Read) -> Option<Self> {
        let (mut from, mut message) = (BufReader::new(from), Self { head: String::new(), body: Vec::new() });
        while !message.head.ends_with("\r\n\r\n") {
            from.read_line(&mut message.head).ok().filter(|&bytes| bytes > 0)?;
        }
        message.body.resize(message.header("content-length").map_or(0, |length| length.parse().unwrap()), 0);
        from.read_exact(&mut message.body).ok().map(|()| message)
    }

    pub(crate) fn word(&self, index: usize) -> &str {
        self.head.split_whitespace().nth(index).unwrap()
    }

    pub(crate) fn status(&self) -> u16 {
        self.word(1).parse().unwrap()
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(':'));
        headers.find(|header| header.0.eq_ignore_ascii_case(name)).map(|header| header.1.trim())
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("{}{}", self.head, self.text()))
    }

    /// Requires the status, and `words` in the body.
    #[track_caller]
    pub(crate) fn is(self, status: u16, words: &str) -> Self {
        let holds_words = words.is_empty() || self.text().contains(words);
        assert!(
            self.status() == status && holds_words,
            "expected {status} {words:?}\n{}{}",
            self.head,
            self.text()
        );
        self
    }
}

#[derive(Clone)]
pub(crate) struct Http {
    pub(crate) address: String,
    headers: String,
}

impl Http {
    pub(crate) fn at(address: &str) -> Self {
        Self { address: address.into(), headers: String::new() }
    }

    /// With one more header line.
    pub(crate) fn with(&self, header: &str) -> Self {
        Self { address: self.address.clone(), headers: format!("{}{header}\r\n", self.headers) }
    }

    pub(crate) fn try_send(&self, method: &str, path: &str, body: &str) -> Option<Message> {
        let mut stream = TcpStream::connect(&self.address).ok()?;
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        let host = if self.headers.contains("Host:") {
            String::new()
        } else {
            format!("Host: {}\r\n", self.address)
        };
        let request = format!(
            "{method} {path} HTTP/1.1\r\n{host}{}Content-Length: {}\r\n\r\n{body}",
            self.headers,
            body.len()
        );
        stream.write_all(request.as_bytes()).ok()?;
        Message::read(stream)
    }

    #[track_caller]
    pub(crate) fn send(&self, method: &str, path: &str, body: &str) -> Message {
        self.try_send(method, path, body).unwrap_or_else(|| panic!("no answer to {method} {path}"))
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Message {
        self.send("GET", path, "")
    }

    #[track_caller]
    pub(crate) fn put(&self, name: &str, table: &Value) -> Message {
        self.send("PUT", &stream_path(name), &table.to_string())
    }

    #[track_caller]
    pub(crate) fn delete(&self, name: &str) -> Message {
        self.send("DELETE", &stream_path(name), "")
    }

    #[track_caller]
    pub(crate) fn status(&self) -> Value {
        self.get("/api/v1/status").is(200, "").json()
    }

    /// Null if there is none.
    #[track_caller]
    pub(crate) fn stream(&self, name: &str) -> Value {
        let status = self.status();
        status["streams"]
            .as_array()
            .unwrap()
            .iter()
            .find(|stream| stream["name"] == name)
            .cloned()
            .unwrap_or_default()
    }

    pub(crate) fn names(&self) -> Vec<String> {
        let tables = self.get("/api/v1/streams").json();
        tables.as_array().unwrap().iter().map(|table| table["name"].as_str().unwrap().into()).collect()
    }

    /// The value of the sample that is written `name{labels}`.
    pub(crate) fn metric(&self, sample: &str) -> Option<f64> {
        self.get("/metrics")
            .text()
            .lines()
            .find_map(|line| line.strip_prefix(sample)?.strip_prefix(' ')?.parse().ok())
    }
}

pub(crate) fn stream_path(name: &str) -> String {
    format!("/api/v1/streams/{}", name.bytes().map(|byte| format!("%{byte:02X}")).collect::<String>())
}
