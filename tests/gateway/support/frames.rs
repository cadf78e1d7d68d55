//! An h2 caller that writes its own frames, so that it can do what a library would refuse to.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::{Client, PATIENCE, Stream, Token, VERSION};

pub mod frame {
    pub const DATA: u8 = 0;
    pub const HEADERS: u8 = 1;
    pub const RESET: u8 = 3;
    pub const SETTINGS: u8 = 4;
    pub const PING: u8 = 6;
    pub const GOAWAY: u8 = 7;
    pub const WINDOW_UPDATE: u8 = 8;
    pub const END_STREAM: u8 = 1;
    pub const ACK: u8 = 1;
    pub const END_HEADERS: u8 = 4;
}

/// It calls as the owner, and never answers a ping or opens a window unless told to.
pub struct Frames {
    stream: Box<dyn Stream>,
    host: String,
    token: String,
}

#[derive(Debug)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

impl Frames {
    pub async fn open(client: &Client) -> Self {
        let mut stream = client.h2().stream().await.unwrap();
        stream.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await.unwrap();
        let mut frames = Self { stream, host: client.host(), token: format!("Bearer {}", Token::owner()) };
        frames.send(frame::SETTINGS, 0, 0, &[]).await;
        frames.next_of(frame::SETTINGS).await;
        frames.send(frame::SETTINGS, frame::ACK, 0, &[]).await;
        frames
    }

    /// A closed connection shows in what is read next.
    pub async fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = u32::try_from(payload.len()).unwrap().to_be_bytes();
        let _ = self.stream.write_all(&[&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()).await;
        let _ = self.stream.flush().await;
    }

    pub async fn get(&mut self, stream: u32, path: &str) {
        let block = self.header_block("GET", path, &[]);
        self.send(frame::HEADERS, frame::END_HEADERS | frame::END_STREAM, stream, &block).await;
    }

    /// The body is still to come.
    pub async fn begin_post(&mut self, stream: u32, path: &str, headers: &[(&str, &str)]) {
        let block = self.header_block("POST", path, headers);
        self.send(frame::HEADERS, frame::END_HEADERS, stream, &block).await;
    }

    pub async fn cancel(&mut self, stream: u32) {
        self.send(frame::RESET, 0, stream, &8_u32.to_be_bytes()).await;
    }

    /// Gives nothing once the connection has closed.
    pub async fn next(&mut self) -> Option<Frame> {
        let read = async {
            let [a, b, c, kind] = self.stream.read_u32().await.ok()?.to_be_bytes();
            let (flags, stream) = (self.stream.read_u8().await.ok()?, self.stream.read_u32().await.ok()?);
            let mut payload = vec![0; u32::from_be_bytes([0, a, b, c]) as usize];
            self.stream.read_exact(&mut payload).await.ok()?;
            Some(Frame { kind, flags, stream, payload })
        };
        timeout(PATIENCE, read).await.expect("the connection stayed open and silent")
    }

    pub async fn next_of(&mut self, kind: u8) -> Frame {
        loop {
            let frame = self.next().await.unwrap_or_else(|| panic!("closed before a frame of type {kind}"));
            if frame.kind == kind {
                return frame;
            }
        }
    }

    pub async fn until_closed(&mut self) -> Vec<Frame> {
        let mut frames = Vec::new();
        while let Some(frame) = self.next().await {
            frames.push(frame);
        }
        frames
    }

    /// Every field is a plain literal, which HPACK always allows.
    fn header_block(&self, method: &str, path: &str, headers: &[(&str, &str)]) -> Vec<u8> {
        let target = format!("{path}?api-version={VERSION}");
        let start = [(":method", method), (":scheme", "https"), (":authority", &self.host), (":path", &target)];
        let fields = [&start, &[("authorization", self.token.as_str())][..], headers].concat();
        fields.into_iter().flat_map(|(name, value)| [vec![0], literal(name), literal(value)].concat()).collect()
    }
}

fn literal(text: &str) -> Vec<u8> {
    let mut bytes = vec![text.len().min(127) as u8];
    if let Some(mut rest) = text.len().checked_sub(127) {
        while rest >= 128 {
            bytes.push(rest as u8 | 128);
            rest >>= 7;
        }
        bytes.push(rest as u8);
    }
    [&bytes, text.as_bytes()].concat()
}
