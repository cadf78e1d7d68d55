//! Writing one log record, in which no value can break the line or forge a field.

use crate::arm::clock::Timestamp;

/// Longer values are cut, so that a caller cannot fill the log.
const MAX_VALUE: usize = 2048;

pub struct JsonLine<'a>(&'a mut Vec<u8>);

impl<'a> JsonLine<'a> {
    pub fn start(buffer: &'a mut Vec<u8>, time: Timestamp) -> Self {
        buffer.extend_from_slice(b"{\"time\":\"");
        buffer.extend_from_slice(time.rfc3339().as_bytes());
        buffer.push(b'"');
        Self(buffer)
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
        if value.iter().fold(true, |plain, &byte| plain & is_plain(byte)) {
            self.0.push(b'"');
            self.0.extend_from_slice(value);
            self.0.push(b'"');
        } else {
            let _ = serde_json::to_writer(&mut *self.0, &String::from_utf8_lossy(value));
        }
    }

    pub fn number(&mut self, key: &'static str, value: u64) {
        self.key(key);
        self.0.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    }

    pub fn milliseconds(&mut self, key: &'static str, span: std::time::Duration) {
        self.number(key, span.as_millis().try_into().unwrap_or(u64::MAX));
        let fraction = span.subsec_micros() % 1000;
        self.0.push(b'.');
        self.0.extend([100, 10, 1].map(|place| b'0' + (fraction / place % 10) as u8));
    }

    pub fn finish(self) {
        self.0.extend_from_slice(b"}\n");
    }

    fn key(&mut self, key: &'static str) {
        self.0.extend_from_slice(b",\"");
        self.0.extend_from_slice(key.as_bytes());
        self.0.extend_from_slice(b"\":");
    }
}
