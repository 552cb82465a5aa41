//! Reads the XML of requests into a small tree.

use std::fmt::Display;

use keyroll_proto::limits::MAX_UPLOAD_PARTS;
use keyroll_runtime::text::printable;
use quick_xml::{Reader, escape::resolve_xml_entity, events::Event};

use super::error::{ErrorCode::MalformedXML, Result, S3Error, not_implemented};

const MAX_DEPTH: usize = 8;
/// The longest document lists each part with its number, its ETag and a checksum.
const MAX_ELEMENTS: usize = 5 * MAX_UPLOAD_PARTS as usize;

/// An element without its attributes and its namespace, which mean nothing in S3's requests.
#[derive(Debug, Default)]
pub struct Element {
    pub name: String,
    /// As it was sent: a key may start with a space, or hold a carriage return.
    pub text: String,
    pub children: Vec<Element>,
}

fn malformed(reason: impl Display) -> S3Error {
    let reason: String = reason.to_string().chars().take(200).collect();
    MalformedXML.because(format_args!(
        "the request's XML is not usable: {}",
        printable(&reason)
    ))
}

impl Element {
    /// Parses a document whose one root is `root`. It takes no DTD, and so no entities but XML's own.
    pub fn parse(bytes: &[u8], root: &str) -> Result<Self> {
        let mut reader = Reader::from_str(str::from_utf8(bytes).map_err(malformed)?);
        reader.config_mut().expand_empty_elements = true;
        let (mut current, mut ancestors, mut elements) = (Self::default(), Vec::new(), 0);
        loop {
            match reader.read_event().map_err(malformed)? {
                Event::Start(start) => {
                    elements += 1;
                    if ancestors.len() == MAX_DEPTH || elements > MAX_ELEMENTS {
                        return Err(malformed(
                            "it has too many elements, or nests them too deeply",
                        ));
                    }
                    ancestors.push(std::mem::take(&mut current));
                    current.name = String::from_utf8_lossy(start.local_name().as_ref()).into();
                }
                Event::End(_) => {
                    let parent = ancestors
                        .pop()
                        .ok_or_else(|| malformed("an end tag has no start"))?;
                    let child = std::mem::replace(&mut current, parent);
                    current.children.push(child);
                }
                Event::Text(text) => current.text += &text.decode().map_err(malformed)?,
                Event::CData(text) => current.text += &text.decode().map_err(malformed)?,
                Event::GeneralRef(reference) => {
                    match reference.resolve_char_ref().map_err(malformed)? {
                        Some(character) => current.text.push(character),
                        None => {
                            let entity =
                                resolve_xml_entity(&reference.decode().map_err(malformed)?);
                            current.text +=
                                entity.ok_or_else(|| malformed("it names an unknown entity"))?;
                        }
                    }
                }
                Event::DocType(_) => return Err(malformed("it may not have a DOCTYPE")),
                Event::Eof => break,
                Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
            }
        }
        let is_whole = ancestors.is_empty() && current.text.trim().is_empty();
        match <[Self; 1]>::try_from(current.children) {
            Ok([element]) if is_whole && element.name == root => Ok(element),
            _ => Err(malformed(format_args!(
                "it must be one whole <{root}> element"
            ))),
        }
    }

    /// Refuses any other child, since it would ask for something that is then not done.
    pub fn only(&self, known: &[&str]) -> Result<&Self> {
        match self
            .children
            .iter()
            .find(|child| !known.contains(&child.name.as_str()))
        {
            Some(child) => {
                let name: String = child.name.chars().take(100).collect();
                Err(not_implemented(format_args!(
                    "<{}> in <{}>",
                    printable(&name),
                    self.name
                )))
            }
            None => Ok(self),
        }
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub fn child(&self, name: &str) -> Result<Option<&Self>> {
        let mut found = self.all(name);
        match (found.next(), found.next()) {
            (first, None) => Ok(first),
            _ => Err(malformed(format_args!(
                "<{}> has more than one <{name}>",
                self.name
            ))),
        }
    }

    pub fn required(&self, name: &str) -> Result<&Self> {
        self.child(name)?
            .ok_or_else(|| malformed(format_args!("<{}> has no <{name}>", self.name)))
    }

    /// The text of a child that has no children of its own.
    pub fn value(&self, name: &str) -> Result<Option<&str>> {
        self.child(name)?.map(Self::leaf).transpose()
    }

    /// The trimmed text of each child of this name.
    pub fn values(&self, name: &str) -> Result<Vec<String>> {
        self.all(name)
            .map(|child| Ok(child.leaf()?.trim().into()))
            .collect()
    }

    pub fn required_value(&self, name: &str) -> Result<&str> {
        self.required(name)?.leaf()
    }

    fn leaf(&self) -> Result<&str> {
        match self.children.is_empty() {
            true => Ok(&self.text),
            false => Err(malformed(format_args!(
                "<{}> may hold only text",
                self.name
            ))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{super::document::Document, *};

    #[test]
    fn any_text_comes_back_as_it_was() {
        let text = " <a>&amp;\"' ]]> \r\n\t\u{1}é\u{10FFFF} ";
        let document = Document::new("Root", |xml| xml.text("Key", text));
        let root = Element::parse(document.0.as_bytes(), "Root").unwrap();
        assert_eq!(root.required_value("Key").unwrap(), text);
    }

    #[test]
    fn refuses_what_is_not_one_plain_document() {
        let deep = format!(
            "<R>{}{}</R>",
            "<a>".repeat(MAX_DEPTH),
            "</a>".repeat(MAX_DEPTH)
        );
        let wide = format!("<R>{}</R>", "<a/>".repeat(MAX_ELEMENTS));
        let entity = "<!DOCTYPE R [<!ENTITY e \"x\">]><R/>";
        for text in [
            "",
            "<R>",
            "<R><R/>",
            "<R/><R/>",
            "<S/>",
            "<R/>x",
            "<R></S>",
            "<R>&e;</R>",
            entity,
            &deep,
            &wide,
        ] {
            let error = Element::parse(text.as_bytes(), "R").unwrap_err();
            assert_eq!(error.code, MalformedXML, "{text:.40}");
        }
        let root = Element::parse(b"<R><A>1</A><A>2</A><B>x<c/>y</B></R>", "R").unwrap();
        assert!(root.value("A").is_err() && root.value("B").is_err() && root.only(&["A"]).is_err());
    }
}
