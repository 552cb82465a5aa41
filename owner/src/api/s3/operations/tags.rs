//! The tags of objects, and of buckets, whose marker has them.

use super::{Call, required};
use crate::{
    api::s3::wire::{
        document::Document,
        element::Element,
        error::{ErrorCode::NoSuchTagSet, Result},
        payload::Unread,
    },
    records::Attributes,
};

type Tags = Vec<(String, String)>;

pub fn parse_tags(set: &Element) -> Result<Tags> {
    let tag = |tag: &Element| {
        tag.only(&["Key", "Value"])?;
        Ok((
            tag.required_value("Key")?.into(),
            tag.value("Value")?.unwrap_or_default().into(),
        ))
    };
    set.only(&["Tag"])?.children.iter().map(tag).collect()
}

pub fn parse(tagging: Option<Element>) -> Result<Tags> {
    parse_tags(required(tagging)?.only(&["TagSet"])?.required("TagSet")?)
}

fn document(tags: Tags) -> Document {
    Document::new("Tagging", |xml| {
        xml.nest("TagSet", |xml| {
            for (key, value) in tags {
                xml.nest("Tag", |xml| {
                    xml.text("Key", key);
                    xml.text("Value", value);
                });
            }
        });
    })
}

impl Call {
    pub(super) fn object_tags(&self) -> Result<Document> {
        Ok(document(self.object()?.description.attributes.tags))
    }

    pub(super) fn bucket_tags(&self) -> Result<Document> {
        let tags = self
            .marker()?
            .map(|marker| marker.description.attributes.tags)
            .unwrap_or_default();
        NoSuchTagSet.unless(!tags.is_empty(), "the bucket has no tags")?;
        Ok(document(tags))
    }

    pub(super) async fn put_tags(&self, body: Unread) -> Result<()> {
        let tags = self
            .read_xml(body.open(&self.headers, None)?, "Tagging", parse)
            .await?;
        self.set_tags(tags).await
    }

    /// The object keeps its ETag and its date.
    pub(super) async fn set_tags(&self, tags: Tags) -> Result<()> {
        if self.target.key.is_empty() {
            self.ensure_marker(Attributes::default()).await?;
        }
        let edit = move |attributes: &mut Attributes| attributes.tags.clone_from(&tags);
        self.objects()
            .amend(&self.target.name(), self.condition()?, false, edit)
            .await?;
        Ok(())
    }
}
