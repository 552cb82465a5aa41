//! Reads the XML and the errors in an answer of the S3 API.

use super::Answer;

impl Answer {
    /// The inside of each XML element of this name, still escaped.
    pub fn elements(&self, name: &str) -> Vec<String> {
        let (text, start, end) = (
            String::from_utf8_lossy(&self.body),
            format!("<{name}>"),
            format!("</{name}>"),
        );
        let insides = text
            .split(&start)
            .skip(1)
            .filter_map(|rest| rest.split_once(&end));
        insides.map(|(inside, _)| inside.to_owned()).collect()
    }

    #[track_caller]
    pub fn element(&self, name: &str) -> String {
        let found = self.elements(name).into_iter().next();
        found.unwrap_or_else(|| panic!("no <{name}> in {self:?}"))
    }

    /// A slow copy or completion has a 200 and then breaks off. This makes that a 500.
    pub fn settled(mut self) -> Self {
        if self.status == 200 && self.broken.is_some() {
            self.status = 500;
        }
        self
    }

    /// Checks that this is an S3 error with this status and code.
    #[track_caller]
    pub fn fails_as(self, status: u16, code: &str) -> Self {
        assert_eq!(self.elements("Code"), [code], "{self:?}");
        assert_eq!(self.element("RequestId"), self.header("x-amz-request-id"));
        self.has_status(status)
    }
}
