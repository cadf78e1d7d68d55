//! Writing one log record, in which no value can break the line or forge a field.

use crate::arm::clock::Timestamp;
use crate::arm::name::all_bytes;
use crate::config::telemetry::Format;

/// Longer values are cut, so that a caller cannot fill the log.
const MAX_VALUE: usize = 2048;

/// A JSON object, or for people a time followed by `key=value` pairs.
pub struct Line<'a> {
    buffer: &'a mut Vec<u8>,
    is_json: bool,
}

impl<'a> Line<'a> {
    pub fn start(buffer: &'a mut Vec<u8>, format: Format, time: Timestamp) -> Self {
        let is_json = format != Format::Human;
        buffer.extend_from_slice(if is_json { b"{\"time\":\"" } else { b"" });
        buffer.extend_from_slice(time.rfc3339().as_bytes());
        buffer.extend(is_json.then_some(b'"'));
        Self { buffer, is_json }
    }

    /// An empty value is left out.
    pub fn text(&mut self, key: &'static str, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        let value = value.get(..MAX_VALUE).unwrap_or(value);
        if value.is_empty() {
            return;
        }
        self.key(key);
        let is_plain = |byte: u8| (b' '..=b'~').contains(&byte) & (byte != b'"') & (byte != b'\\');
        if !all_bytes(value, is_plain) {
            return self.escaped(&String::from_utf8_lossy(value));
        }
        let quote = (self.is_json || value.contains(&b' ')).then_some(b'"');
        self.buffer.extend(quote);
        self.buffer.extend_from_slice(value);
        self.buffer.extend(quote);
    }

    pub fn number(&mut self, key: &'static str, value: u64) {
        self.key(key);
        self.buffer.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    }

    pub fn milliseconds(&mut self, key: &'static str, span: std::time::Duration) {
        self.number(key, span.as_millis().try_into().unwrap_or(u64::MAX));
        let fraction = span.subsec_micros() % 1000;
        self.buffer.push(b'.');
        self.buffer.extend([100, 10, 1].map(|place| b'0' + (fraction / place % 10) as u8));
    }

    pub fn finish(self) {
        self.buffer.extend_from_slice(if self.is_json { b"}\n" } else { b"\n" });
    }

    fn key(&mut self, key: &'static str) {
        let (before, after): (&[u8], &[u8]) = if self.is_json { (b",\"", b"\":") } else { (b" ", b"=") };
        for piece in [before, key.as_bytes(), after] {
            self.buffer.extend_from_slice(piece);
        }
    }

    fn escaped(&mut self, value: &str) {
        if self.is_json {
            let _ = serde_json::to_writer(&mut *self.buffer, value);
        } else {
            // Unlike JSON, this also escapes the controls beyond ASCII that terminals obey.
            self.buffer.extend_from_slice(format!("{value:?}").as_bytes());
        }
    }
}
