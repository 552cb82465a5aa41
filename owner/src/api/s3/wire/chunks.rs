//! Decodes an `aws-chunked` body as it arrives, holding no more of it than one line.
//!
//! A chunk's bytes are passed on before its signature is checked. They are only staged, and
//! nothing is published unless [`Decoder::finish`] has succeeded.

use bytes::{Buf, Bytes};
use ring::digest::{Context, SHA256};

use super::{
    error::{ErrorCode::*, Result, S3Error},
    signature::Verified,
};

/// Bytes in a chunk's first line, and in all that follows the last chunk.
const MAX_TEXT_LEN: usize = 1024;
const TRAILER_SIGNATURE: &str = "x-amz-trailer-signature";

pub type Trailers = Vec<(String, String)>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// In `SIZE[;chunk-signature=HEX]`.
    Header,
    Data {
        left: u64,
    },
    /// In the line break that follows a chunk's bytes.
    Break,
    /// Past the empty chunk that ends the data.
    Trailers,
}

struct Signing {
    chain: Verified,
    hash: Context,
    stated: String,
}

pub struct Decoder {
    state: State,
    text: Vec<u8>,
    signing: Option<Signing>,
}

fn malformed(reason: &str) -> S3Error {
    InvalidRequest.because(format_args!("the aws-chunked body is malformed: {reason}"))
}

impl Decoder {
    /// With a `chain`, each chunk must be signed.
    pub fn new(chain: Option<Verified>) -> Self {
        let signing = chain.map(|chain| Signing {
            chain,
            hash: Context::new(&SHA256),
            stated: String::new(),
        });
        Self {
            state: State::Header,
            text: Vec::new(),
            signing,
        }
    }

    /// Takes the next of the payload's bytes from `input`. `None` means that `input` is used up.
    pub fn decode(&mut self, input: &mut Bytes) -> Result<Option<Bytes>> {
        while !input.is_empty() {
            if let State::Data { left } = self.state {
                let data = input.split_to(left.min(input.len() as u64) as usize);
                if let Some(signing) = &mut self.signing {
                    signing.hash.update(&data);
                }
                self.state = match left - data.len() as u64 {
                    0 => State::Break,
                    left => State::Data { left },
                };
                return Ok(Some(data));
            }
            if self.text.len() == MAX_TEXT_LEN {
                return Err(malformed("a chunk's header or the trailer is too long"));
            }
            self.text.push(input.get_u8());
            if self.state != State::Trailers && self.text.ends_with(b"\r\n") {
                let line = std::mem::take(&mut self.text);
                self.end_line(&line[..line.len() - 2])?;
            }
        }
        Ok(None)
    }

    fn end_line(&mut self, line: &[u8]) -> Result<()> {
        if self.state == State::Break {
            if !line.is_empty() {
                return Err(malformed("a chunk is longer than it says"));
            }
            self.state = State::Header;
            return self.check_signature();
        }
        let mut size = str::from_utf8(line).unwrap_or_default();
        if let Some(signing) = &mut self.signing {
            let unsigned = || SignatureDoesNotMatch.because("a chunk of the body has no signature");
            let (digits, stated) = size.split_once(";chunk-signature=").ok_or_else(unsigned)?;
            (size, signing.stated) = (digits, stated.into());
        }
        match u64::from_str_radix(size, 16)
            .ok()
            .filter(|_| !size.starts_with('+'))
        {
            None => return Err(malformed("a chunk does not start with its size")),
            Some(0) => {
                self.check_signature()?;
                self.state = State::Trailers;
            }
            Some(left) => self.state = State::Data { left },
        }
        Ok(())
    }

    fn check_signature(&mut self) -> Result<()> {
        let Some(Signing {
            chain,
            hash,
            stated,
        }) = &mut self.signing
        else {
            return Ok(());
        };
        chain.check_chunk(
            std::mem::replace(hash, Context::new(&SHA256)).finish(),
            stated,
        )
    }

    /// Checks that the body has ended where it should. Returns its trailers, with lower-case names.
    pub fn finish(self) -> Result<Trailers> {
        let is_whole = self.state == State::Trailers && self.text.ends_with(b"\r\n");
        IncompleteBody.unless(
            is_whole,
            "the aws-chunked body ends before its last chunk has: send it again",
        )?;
        let bad =
            || MalformedTrailerError.because("each line after the last chunk must be NAME:VALUE");
        // Clients differ in how they end these lines, and in how many empty ones they add.
        let lines = str::from_utf8(&self.text)
            .map_err(|_| bad())?
            .lines()
            .filter(|line| !line.is_empty());
        let mut trailers = Vec::new();
        for line in lines {
            let (name, value) = line.split_once(':').ok_or_else(bad)?;
            trailers.push((name.to_ascii_lowercase(), value.trim().to_owned()));
        }
        if let Some(mut signing) = self.signing.filter(|_| !trailers.is_empty()) {
            let (_, stated) = trailers
                .pop_if(|(name, _)| name == TRAILER_SIGNATURE)
                .unwrap_or_default();
            let lines: String = trailers
                .iter()
                .flat_map(|(name, value)| [name, ":", value, "\n"])
                .collect();
            signing.chain.check_trailers(&lines, &stated)?;
        }
        Ok(trailers)
    }
}
