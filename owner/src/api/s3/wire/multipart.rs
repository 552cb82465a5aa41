//! Decodes `multipart/form-data` as it arrives: a form's fields, and then the bytes of its one file.

use bytes::{Buf, Bytes, BytesMut};
use keyroll_proto::limits::MAX_S3_FORM_LEN;
use memchr::memmem;

use super::error::{ErrorCode::*, Result, S3Error};

/// From RFC 2046, section 5.1.1.
const MAX_BOUNDARY_LEN: usize = 70;
const FILE_FIELD: &str = "file";
const LINE_END: &[u8] = b"\r\n";

#[derive(Debug, PartialEq, Eq)]
pub enum Item {
    /// Its name is in lower case.
    Field { name: String, value: String },
    /// The file starts. Its name may be empty.
    File { name: String },
    /// More of the file.
    Data(Bytes),
}

enum State {
    Preamble,
    AfterDelimiter,
    Headers,
    Field(String),
    File,
    Epilogue,
}

pub struct Decoder {
    /// A line end, two hyphens and the boundary.
    delimiter: Vec<u8>,
    state: State,
    /// What has arrived and is not yet decoded.
    buffer: BytesMut,
    /// Decoded bytes that were not the file's.
    overhead: usize,
    has_file: bool,
}

fn malformed(reason: &str) -> S3Error {
    MalformedPOSTRequest.because(format_args!(
        "the request is no usable multipart/form-data: {reason}"
    ))
}

fn utf8(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| malformed("a field is not UTF-8"))
}

/// The parameter `wanted` of a header such as `form-data; name="a"`. Browsers do not escape a
/// backslash, so a quoted value ends at the first quote that a semicolon or nothing follows.
fn parameter<'a>(header: &'a str, wanted: &str) -> Option<&'a str> {
    let mut rest = header.split_once(';')?.1;
    loop {
        let (name, after) = rest.split_once('=')?;
        let value;
        (value, rest) = match after.trim().strip_prefix('"') {
            Some(quoted) => quoted
                .split_once("\";")
                .or_else(|| Some((quoted.strip_suffix('"')?, "")))?,
            None => after.split_once(';').unwrap_or((after, "")),
        };
        if name.trim().eq_ignore_ascii_case(wanted) {
            return Some(value);
        }
    }
}

/// A part's name in lower case, and its file's name.
fn parse_headers(lines: &str) -> Result<(String, &str)> {
    let header = |wanted: &str| {
        let mut headers = lines.split("\r\n").filter_map(|line| line.split_once(':'));
        headers.find_map(|(name, value)| name.eq_ignore_ascii_case(wanted).then_some(value.trim()))
    };
    let is_plain = |coding: &str| {
        ["binary", "8bit", "7bit"]
            .iter()
            .any(|it| it.eq_ignore_ascii_case(coding))
    };
    if !header("content-transfer-encoding").is_none_or(is_plain) {
        return Err(malformed(
            "a part has a Content-Transfer-Encoding: send its bytes as they are",
        ));
    }
    let disposition = header("content-disposition").unwrap_or_default();
    let name = parameter(disposition, "name").ok_or_else(|| malformed("a part has no name"))?;
    Ok((
        name.to_ascii_lowercase(),
        parameter(disposition, "filename").unwrap_or_default(),
    ))
}

impl Decoder {
    pub fn new(content_type: &str) -> Result<Self> {
        let media_type = content_type.split(';').next().unwrap_or_default().trim();
        let boundary = parameter(content_type, "boundary")
            .filter(|boundary| (1..=MAX_BOUNDARY_LEN).contains(&boundary.len()))
            .filter(|_| media_type.eq_ignore_ascii_case("multipart/form-data"))
            .ok_or_else(|| malformed("its Content-Type must be that, with a boundary"))?;
        Ok(Self {
            delimiter: [LINE_END, b"--", boundary.as_bytes()].concat(),
            state: State::Preamble,
            // The first delimiter needs no line end of its own.
            buffer: LINE_END.into(),
            overhead: 0,
            has_file: false,
        })
    }

    /// Takes all of `input`. `None` asks for more. Fields after the file are passed over, as S3 does.
    pub fn decode(&mut self, input: &mut Bytes) -> Result<Option<Item>> {
        self.buffer.extend_from_slice(&std::mem::take(input));
        loop {
            match &mut self.state {
                State::Preamble => {
                    if self.take_through_delimiter()?.is_none() {
                        return Ok(None);
                    }
                }
                State::AfterDelimiter => {
                    self.state = match self.buffer.get(..2) {
                        None => return Ok(None),
                        Some(b"--") => State::Epilogue,
                        Some(LINE_END) => State::Headers,
                        // Taking this for the end would store a part of the file as the whole.
                        Some(_) => return Err(malformed("its boundary occurs inside a part")),
                    }
                }
                State::Headers => {
                    let Some(lines) = self.take_through(b"\r\n\r\n")? else {
                        return Ok(None);
                    };
                    let (name, file_name) = parse_headers(utf8(&lines)?)?;
                    if name == FILE_FIELD {
                        InvalidArgument
                            .unless(!self.has_file, "a form may upload only one file")?;
                        (self.has_file, self.state) = (true, State::File);
                        return Ok(Some(Item::File {
                            name: file_name.into(),
                        }));
                    }
                    self.state = State::Field(name);
                }
                State::Field(name) => {
                    let name = name.clone();
                    let Some(value) = self.take_through_delimiter()? else {
                        return Ok(None);
                    };
                    if !self.has_file {
                        return Ok(Some(Item::Field {
                            name,
                            value: utf8(&value)?.into(),
                        }));
                    }
                }
                State::File => match memmem::find(&self.buffer, &self.delimiter) {
                    Some(0) => drop(self.take_through_delimiter()?),
                    found => {
                        // The buffer's last bytes may be the start of a delimiter.
                        let certain = self.buffer.len().saturating_sub(self.delimiter.len());
                        let data = self.buffer.split_to(found.unwrap_or(certain)).freeze();
                        return Ok((!data.is_empty()).then_some(Item::Data(data)));
                    }
                },
                State::Epilogue => {
                    self.overhead = self.overhead_with(self.buffer.len())?;
                    self.buffer.clear();
                    return Ok(None);
                }
            }
        }
    }

    /// Checks that the form has ended where its body has.
    pub fn finish(self) -> Result<()> {
        IncompleteBody.unless(
            matches!(self.state, State::Epilogue),
            "the form breaks off before its last boundary: send it again",
        )
    }

    fn overhead_with(&self, len: usize) -> Result<usize> {
        MaxPostPreDataLengthExceededError.unless(
            self.overhead + len <= MAX_S3_FORM_LEN,
            format_args!(
                "a form may have at most {MAX_S3_FORM_LEN} bytes besides the field `{FILE_FIELD}`"
            ),
        )?;
        Ok(self.overhead + len)
    }

    /// The bytes before `end`, once that has arrived.
    fn take_through(&mut self, end: &[u8]) -> Result<Option<BytesMut>> {
        let Some(len) = memmem::find(&self.buffer, end) else {
            return self.overhead_with(self.buffer.len()).map(|_| None);
        };
        self.overhead = self.overhead_with(len + end.len())?;
        let taken = self.buffer.split_to(len);
        self.buffer.advance(end.len());
        Ok(Some(taken))
    }

    fn take_through_delimiter(&mut self) -> Result<Option<BytesMut>> {
        let taken = self.take_through(&self.delimiter.clone())?;
        if taken.is_some() {
            self.state = State::AfterDelimiter;
        }
        Ok(taken)
    }
}

/// The fields and the file of a whole body that arrives in pieces of `piece_len` bytes.
#[cfg(any(test, feature = "fuzzing"))]
pub fn decode_in_pieces(
    boundary: &str,
    body: &[u8],
    piece_len: usize,
) -> Result<(Vec<Item>, Vec<u8>)> {
    let mut decoder = Decoder::new(&format!("multipart/form-data; boundary={boundary}"))?;
    let (mut items, mut file) = (Vec::new(), Vec::new());
    for mut piece in body.chunks(piece_len).map(Bytes::copy_from_slice) {
        while let Some(item) = decoder.decode(&mut piece)? {
            match item {
                Item::Data(bytes) => file.extend_from_slice(&bytes),
                other => items.push(other),
            }
        }
    }
    decoder.finish().map(|()| (items, file))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn part(parameters: &str, content: &str) -> String {
        format!("--edge\r\nContent-Disposition: form-data; {parameters}\r\n\r\n{content}\r\n")
    }

    #[test]
    fn a_form_decodes_however_it_arrives_and_only_if_it_is_whole() {
        let content = "\r\n--edg\r\n\r\n--Edge--edge\r";
        let body = [
            part("name=\"Key\"", "a\r\nb"),
            part("filename=\"C:\\a; name=b\"; name=file", content),
            part("name=\"submit\"", "Upload"),
            "--edge--".into(),
        ]
        .concat();
        for piece_len in 1..=body.len() {
            let (items, file) = decode_in_pieces("edge", body.as_bytes(), piece_len).unwrap();
            let key = Item::Field {
                name: "key".into(),
                value: "a\r\nb".into(),
            };
            assert_eq!(
                items,
                [
                    key,
                    Item::File {
                        name: "C:\\a; name=b".into()
                    }
                ]
            );
            assert_eq!(file, content.as_bytes());
            let cut = decode_in_pieces("edge", &body.as_bytes()[..piece_len - 1], 7);
            assert_eq!(cut.unwrap_err().code, IncompleteBody);
        }
    }

    #[test]
    fn a_form_whose_file_would_be_stored_wrongly_or_that_is_too_long_is_refused() {
        let long = "x".repeat(MAX_S3_FORM_LEN);
        for (parts, code) in [
            (part("name=file", "a\r\n--edgeways"), MalformedPOSTRequest),
            (
                part("name=file\r\nContent-Transfer-Encoding: base64", "YQ=="),
                MalformedPOSTRequest,
            ),
            (part("name=file", "a").repeat(2), InvalidArgument),
            (part("name=key", &long), MaxPostPreDataLengthExceededError),
            (part(&long, "a"), MaxPostPreDataLengthExceededError),
            (
                part("name=a", "").repeat(1000),
                MaxPostPreDataLengthExceededError,
            ),
            (format!("--edge--{long}"), MaxPostPreDataLengthExceededError),
        ] {
            let body = format!("{parts}--edge--\r\n");
            let error = decode_in_pieces("edge", body.as_bytes(), 999).unwrap_err();
            assert_eq!(error.code, code, "{parts:.60}");
        }
    }
}
