//! Access control lists. Everything is private, so the only list is that of the one owner.

use super::Call;
use crate::api::s3::wire::{
    document::{Document, Xml},
    element::Element,
    error::{ErrorCode::InvalidRequest, Result, not_implemented},
    headers::OWNER,
    payload::Unread,
};

const FULL_CONTROL: &str = "FULL_CONTROL";
const GRANTEE_TYPE: &str =
    r#" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="CanonicalUser""#;

fn name_owner(xml: &mut Xml) {
    xml.text("ID", OWNER);
    xml.text("DisplayName", OWNER);
}

pub fn add_owner(xml: &mut Xml, element: &'static str) {
    xml.nest(element, name_owner);
}

pub fn is_private(policy: &Element) -> Result<bool> {
    let is_owner = |who: &Element| {
        Ok(who.only(&["ID", "DisplayName"]).is_ok() && who.value("ID")? == Some(OWNER))
    };
    let list = policy
        .only(&["Owner", "AccessControlList"])?
        .required("AccessControlList")?;
    let [grant] = &list.only(&["Grant"])?.children[..] else {
        return Ok(false);
    };
    let keeps_owner: Result<bool> = policy.child("Owner")?.map_or(Ok(true), is_owner);
    Ok(keeps_owner?
        && is_owner(grant.required("Grantee")?)?
        && grant.value("Permission")? == Some(FULL_CONTROL))
}

impl Call {
    fn require_target(&self) -> Result<()> {
        if self.target.key.is_empty() {
            Ok(())
        } else {
            self.object().map(drop)
        }
    }

    pub(super) fn get_acl(&self) -> Result<Document> {
        self.require_target()?;
        Ok(Document::new("AccessControlPolicy", |xml| {
            add_owner(xml, "Owner");
            xml.nest("AccessControlList", |xml| {
                xml.nest("Grant", |xml| {
                    xml.nest_with("Grantee", GRANTEE_TYPE, name_owner);
                    xml.text("Permission", FULL_CONTROL);
                });
            });
        }))
    }

    /// Succeeds only if it changes nothing.
    pub(super) async fn put_acl(&self, body: Unread) -> Result<()> {
        self.require_target()?;
        let check = |policy: Option<Element>| match policy {
            None => InvalidRequest.unless(
                self.headers.contains_key("x-amz-acl"),
                "the request names no access control list",
            ),
            Some(policy) if is_private(&policy)? => Ok(()),
            Some(_) => Err(not_implemented(
                "grants: everything is private, and `keyroll s3-key` gives access",
            )),
        };
        self.read_xml(
            body.open(&self.headers, None)?,
            "AccessControlPolicy",
            check,
        )
        .await
    }
}
