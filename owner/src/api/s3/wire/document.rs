//! Writes the XML of responses.

use std::fmt::{Display, Write};

use axum::{
    http::header::CONTENT_TYPE,
    response::{IntoResponse, Response},
};

pub const MEDIA_TYPE: &str = "application/xml";
pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
const NAMESPACE: &str = "http://s3.amazonaws.com/doc/2006-03-01/";

/// A response's root element.
pub struct Document(pub String);

/// Writes the inside of an element. Whatever is not a name in this program's source is escaped.
pub struct Xml(String);

impl Document {
    pub fn new(root: &'static str, fill: impl FnOnce(&mut Xml)) -> Self {
        let mut xml = Xml(String::new());
        xml.nest_with(root, &format!(" xmlns=\"{NAMESPACE}\""), fill);
        Self(xml.0)
    }

    /// Clients look for the elements of an error, and of a form's result, in no namespace.
    pub fn without_namespace(root: &'static str, fill: impl FnOnce(&mut Xml)) -> Self {
        let mut xml = Xml(String::new());
        xml.nest(root, fill);
        Self(xml.0)
    }
}

impl IntoResponse for Document {
    fn into_response(self) -> Response {
        (
            [(CONTENT_TYPE, MEDIA_TYPE)],
            [DECLARATION, &self.0].concat(),
        )
            .into_response()
    }
}

impl Xml {
    pub fn nest(&mut self, name: &'static str, fill: impl FnOnce(&mut Self)) {
        self.nest_with(name, "", fill);
    }

    /// `attributes` start with a space, and are written as they are.
    pub fn nest_with(
        &mut self,
        name: &'static str,
        attributes: &str,
        fill: impl FnOnce(&mut Self),
    ) {
        self.0.extend(["<", name, attributes, ">"]);
        fill(self);
        self.0.extend(["</", name, ">"]);
    }

    pub fn text(&mut self, name: &'static str, value: impl Display) {
        self.nest(name, |xml| xml.content(value));
    }

    pub fn optional(&mut self, name: &'static str, value: Option<impl Display>) {
        if let Some(value) = value {
            self.text(name, value);
        }
    }

    pub fn content(&mut self, value: impl Display) {
        write!(Escaping(&mut self.0), "{value}").expect("a string takes any text");
    }
}

struct Escaping<'a>(&'a mut String);

impl Write for Escaping<'_> {
    fn write_str(&mut self, text: &str) -> std::fmt::Result {
        for character in text.chars() {
            match character {
                '<' => self.0.push_str("&lt;"),
                '>' => self.0.push_str("&gt;"),
                '&' => self.0.push_str("&amp;"),
                // A parser would turn a bare carriage return into a line feed.
                ..' ' => write!(self.0, "&#x{:x};", u32::from(character))?,
                other => self.0.push(other),
            }
        }
        Ok(())
    }
}
