//! DeleteObject and DeleteObjects. A key that is already absent counts as deleted.

use keyroll_proto::{limits::MAX_PAGE_LEN, problem::Code};

use super::{Call, required};
use crate::{
    api::s3::{
        routes::Operation,
        wire::{
            conditions::Conditions,
            document::Document,
            element::Element,
            error::{ErrorCode::*, Result},
            payload::Unread,
            target::check_version,
        },
    },
    audit::Event,
    failure::Failure,
    objects::Condition,
    records::Attributes,
};

struct Deletion {
    key: String,
    version: Option<String>,
    etag: Option<String>,
}

pub struct Deletions {
    list: Vec<Deletion>,
    /// Only failures are reported.
    quiet: bool,
}

pub fn parse(document: Option<Element>) -> Result<Deletions> {
    let document = required(document)?;
    let deletion = |object: &Element| {
        object.only(&["Key", "VersionId", "ETag"])?;
        let optional = |name| {
            Result::<_>::Ok(
                object
                    .value(name)?
                    .filter(|value| !value.is_empty())
                    .map(str::to_owned),
            )
        };
        Ok(Deletion {
            key: object.required_value("Key")?.into(),
            version: optional("VersionId")?,
            etag: optional("ETag")?,
        })
    };
    let list: Vec<_> = document
        .only(&["Object", "Quiet"])?
        .all("Object")
        .map(deletion)
        .collect::<Result<_>>()?;
    MalformedXML.unless(
        (1..=MAX_PAGE_LEN).contains(&list.len()),
        format_args!("a request may delete from 1 to {MAX_PAGE_LEN} objects"),
    )?;
    let quiet = document
        .value("Quiet")?
        .is_some_and(|quiet| quiet.trim().eq_ignore_ascii_case("true"));
    Ok(Deletions { list, quiet })
}

impl Call {
    /// A bucket that was filled through the native API has no marker, and would go with its last key.
    async fn keep_bucket(&self) -> Result<()> {
        match self.ensure_marker(Attributes::default()).await {
            // Deleting is how a full disk gets room.
            Err(error) if error.code == InsufficientStorage => Ok(()),
            result => result,
        }
    }

    pub(super) async fn delete_object(&self) -> Result<()> {
        let condition = self.condition()?;
        self.keep_bucket().await?;
        self.objects()
            .delete(&self.target.name(), condition)
            .await?;
        Ok(())
    }

    fn plan(&self, deletion: &Deletion) -> Result<(String, Condition)> {
        InvalidArgument.unless(!deletion.key.is_empty(), "a key may not be empty")?;
        let name = self.target.name_of(&deletion.key);
        self.caller.require_reach(&name)?;
        check_version(deletion.version.as_deref())?;
        let condition = self
            .caller
            .condition(&name, Conditions::matching(deletion.etag.as_deref()));
        Ok((name, condition))
    }

    pub(super) async fn delete_objects(&self, body: Unread) -> Result<Document> {
        let Deletions { list, quiet } = self
            .read_xml(body.open(&self.headers, None)?, "Delete", parse)
            .await?;
        let mut allowed = Vec::new();
        let plans = list
            .iter()
            .map(|deletion| self.plan(deletion).map(|plan| allowed.push(plan)));
        let mut results: Vec<_> = plans.collect();
        if results.iter().any(|result| {
            result
                .as_ref()
                .is_err_and(|error| error.code == AccessDenied)
        }) {
            let refused = Event::Refused {
                operation: Operation::DeleteObjects.label(),
                status: 403,
                code: Code::Forbidden,
            };
            self.api.audit.record(self.origin.clone(), refused).await;
        }
        self.keep_bucket().await?;
        let outcomes = self.objects().delete_all(allowed).await;
        // Clients try again after a failed request, and not after a failed key.
        if let Some(Err(error)) = outcomes.first().filter(|_| {
            outcomes
                .iter()
                .all(|outcome| outcome.as_ref().is_err_and(Failure::is_passing))
        }) {
            return Err(error.clone().into());
        }
        for (result, outcome) in results
            .iter_mut()
            .filter(|result| result.is_ok())
            .zip(outcomes)
        {
            *result = outcome.map(drop).map_err(Into::into);
        }
        Ok(Document::new("DeleteResult", |xml| {
            for (deletion, result) in list
                .into_iter()
                .zip(results)
                .filter(|(_, result)| !quiet || result.is_err())
            {
                xml.nest(if result.is_ok() { "Deleted" } else { "Error" }, |xml| {
                    xml.text("Key", deletion.key);
                    xml.optional("VersionId", deletion.version);
                    if let Err(error) = result {
                        xml.text("Code", format_args!("{:?}", error.code));
                        xml.text("Message", error.message);
                    }
                });
            }
        }))
    }
}
