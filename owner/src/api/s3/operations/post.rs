//! PostObject: a put by a browser's form, whose answer may lead the browser on to another page.

use axum::{
    http::{HeaderValue, StatusCode, header::LOCATION},
    response::{IntoResponse, Response},
};
use percent_encoding::utf8_percent_encode;

use super::{Call, tags, write::put_headers};
use crate::api::s3::{
    routes::Operation,
    wire::{
        document::Document,
        element::Element,
        error::{ErrorCode::InvalidArgument, Result},
        headers::{attributes, quoted_etag, set},
        payload::FormFile,
        policy::Fields,
        target::{IN_PATH, IN_QUERY},
    },
};

impl Call {
    /// The call's target and headers are those that the form's fields stand for. `bucket_url` is
    /// where the form was sent.
    pub async fn post_object(
        self,
        bucket_url: &str,
        fields: &Fields,
        file: FormFile,
    ) -> Result<Response> {
        self.admit(Operation::PostObject)?;
        let field = |name| {
            fields
                .get(name)
                .map(String::as_str)
                .filter(|it| !it.is_empty())
        };
        let mut attributes = attributes(&self.headers)?;
        if let Some(xml) = field("tagging") {
            attributes.tags = tags::parse(Some(Element::parse(xml.as_bytes(), "Tagging")?))?;
        }
        let redirect = field("success_action_redirect").or(field("redirect"));
        InvalidArgument.unless(
            redirect.is_none_or(|url| HeaderValue::from_bytes(url.as_bytes()).is_ok()),
            "success_action_redirect may not hold a control character",
        )?;
        let object = self.store(attributes, file.open(&self.headers)?).await?;

        let (mut headers, etag) = (put_headers(&object), quoted_etag(&object));
        if let Some(url) = redirect {
            set(&mut headers, LOCATION, &self.with_result(url, &etag));
            return Ok((StatusCode::SEE_OTHER, headers).into_response());
        }
        let location = format!(
            "{}/{}",
            bucket_url.trim_end_matches('/'),
            utf8_percent_encode(&self.target.key, IN_PATH)
        );
        set(&mut headers, LOCATION, &location);
        Ok(match field("success_action_status") {
            Some("200") => headers.into_response(),
            Some("201") => {
                let document = Document::without_namespace("PostResponse", |xml| {
                    xml.text("Location", location);
                    xml.text("Bucket", &self.target.bucket);
                    xml.text("Key", &self.target.key);
                    xml.text("ETag", etag);
                });
                (StatusCode::CREATED, headers, document).into_response()
            }
            _ => (StatusCode::NO_CONTENT, headers).into_response(),
        })
    }

    /// `url`, with parameters that say what was stored.
    fn with_result(&self, url: &str, etag: &str) -> String {
        let (page, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
        let separator = if page.contains('?') { '&' } else { '?' };
        let [bucket, key, etag] = [self.target.bucket.as_str(), &self.target.key, etag]
            .map(|text| utf8_percent_encode(text, IN_QUERY));
        format!("{page}{separator}bucket={bucket}&key={key}&etag={etag}{fragment}")
    }
}
