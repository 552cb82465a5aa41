//! Which operation a request asks for, and which parameters and headers each one acts on.

use axum::http::{HeaderMap, Method};
use keyroll_proto::owner_api::Role;

use super::wire::{
    checksum, conditions,
    error::{Result, not_implemented},
    headers::{METADATA_PREFIX, TAGGING},
    payload::{DECODED_LENGTH, SDK_ALGORITHM, TRAILER},
    signature::CONTENT_SHA256,
    signature_v2,
    target::{Query, Target},
};

pub const COPY_SOURCE: &str = "x-amz-copy-source";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Level {
    Service,
    Bucket,
    Object,
}

struct Route {
    operation: Operation,
    level: Level,
    method: Method,
    /// The parameters, or the header [`COPY_SOURCE`], that a request must have.
    selectors: &'static [&'static str],
    /// Those that it may have.
    parameters: &'static [&'static str],
}

macro_rules! routes {
    ($($name:ident $label:literal: $method:ident $level:ident $selectors:tt $parameters:tt;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Operation {
            $($name,)*
        }

        impl Operation {
            /// What the metrics and the audit log call it.
            pub fn label(self) -> &'static str {
                match self { $(Self::$name => concat!("s3_", $label),)* }
            }
        }

        /// The first that fits is taken.
        static ROUTES: &[Route] = &[$(Route {
            operation: Operation::$name,
            level: Level::$level,
            method: Method::$method,
            selectors: &$selectors,
            parameters: &$parameters,
        },)*];
    };
}

routes! {
    ListBuckets "list_buckets": GET Service [] ["prefix", "max-buckets", "continuation-token"];

    GetBucketLocation "get_bucket_location": GET Bucket ["location"] [];
    GetBucketVersioning "get_bucket_versioning": GET Bucket ["versioning"] [];
    GetBucketAcl "get_bucket_acl": GET Bucket ["acl"] [];
    GetBucketTagging "get_bucket_tagging": GET Bucket ["tagging"] [];
    GetBucketCors "get_bucket_cors": GET Bucket ["cors"] [];
    GetBucketEncryption "get_bucket_encryption": GET Bucket ["encryption"] [];
    ListMultipartUploads "list_multipart_uploads": GET Bucket ["uploads"]
        ["prefix", "delimiter", "encoding-type", "max-uploads", "key-marker", "upload-id-marker"];
    ListObjectVersions "list_object_versions": GET Bucket ["versions"]
        ["prefix", "delimiter", "encoding-type", "max-keys", "key-marker", "version-id-marker"];
    ListObjectsV2 "list_objects_v2": GET Bucket ["list-type"]
        ["prefix", "delimiter", "encoding-type", "max-keys", "continuation-token", "start-after", "fetch-owner"];
    ListObjects "list_objects": GET Bucket [] ["prefix", "delimiter", "encoding-type", "max-keys", "marker"];
    HeadBucket "head_bucket": HEAD Bucket [] [];
    PutBucketAcl "put_bucket_acl": PUT Bucket ["acl"] [];
    PutBucketTagging "put_bucket_tagging": PUT Bucket ["tagging"] [];
    PutBucketCors "put_bucket_cors": PUT Bucket ["cors"] [];
    PutBucketEncryption "put_bucket_encryption": PUT Bucket ["encryption"] [];
    CreateBucket "create_bucket": PUT Bucket [] [];
    DeleteObjects "delete_objects": POST Bucket ["delete"] [];
    PostObject "post_object": POST Bucket [] [];
    DeleteBucketCors "delete_bucket_cors": DELETE Bucket ["cors"] [];
    DeleteBucketEncryption "delete_bucket_encryption": DELETE Bucket ["encryption"] [];
    DeleteBucketTagging "delete_bucket_tagging": DELETE Bucket ["tagging"] [];
    DeleteBucket "delete_bucket": DELETE Bucket [] [];

    GetObjectAcl "get_object_acl": GET Object ["acl"] ["versionId"];
    GetObjectTagging "get_object_tagging": GET Object ["tagging"] ["versionId"];
    GetObjectAttributes "get_object_attributes": GET Object ["attributes"] ["versionId"];
    ListParts "list_parts": GET Object ["uploadId"] ["max-parts", "part-number-marker"];
    GetObject "get_object": GET Object [] ["versionId", "partNumber"];
    HeadObject "head_object": HEAD Object [] ["versionId", "partNumber"];
    PutObjectAcl "put_object_acl": PUT Object ["acl"] ["versionId"];
    PutObjectTagging "put_object_tagging": PUT Object ["tagging"] ["versionId"];
    UploadPartCopy "upload_part_copy": PUT Object ["uploadId", "partNumber", COPY_SOURCE] [];
    UploadPart "upload_part": PUT Object ["uploadId", "partNumber"] [];
    CopyObject "copy_object": PUT Object [COPY_SOURCE] [];
    PutObject "put_object": PUT Object [] [];
    CreateMultipartUpload "create_multipart_upload": POST Object ["uploads"] [];
    CompleteMultipartUpload "complete_multipart_upload": POST Object ["uploadId"] [];
    DeleteObjectTagging "delete_object_tagging": DELETE Object ["tagging"] ["versionId"];
    AbortMultipartUpload "abort_multipart_upload": DELETE Object ["uploadId"] [];
    DeleteObject "delete_object": DELETE Object [] ["versionId"];
}

/// The header that a parameter such as `response-content-type` sets.
pub fn overridden_header(parameter: &str) -> Option<&str> {
    let is_known =
        |name: &&str| *name == "content-type" || crate::records::Attributes::HEADERS.contains(name);
    parameter.strip_prefix("response-").filter(is_known)
}

/// Whether some operation takes a parameter of this name.
pub fn is_parameter(name: &str) -> bool {
    overridden_header(name).is_some() || ROUTES.iter().any(|route| route.parameters.contains(&name))
}

pub fn role_for(method: &Method) -> Role {
    match *method {
        Method::GET | Method::HEAD => Role::Read,
        _ => Role::Write,
    }
}

impl Operation {
    /// The operation that fits best. [`super::unsupported::check`] tells whether it is all that the request asks for.
    pub fn of(
        method: &Method,
        target: &Target,
        query: &Query,
        headers: &HeaderMap,
    ) -> Result<Self> {
        let level = match target {
            _ if target.is_service() => Level::Service,
            _ if target.key.is_empty() => Level::Bucket,
            _ => Level::Object,
        };
        let has = |name: &&str| {
            query.has(name) || (*name == COPY_SOURCE && headers.contains_key(COPY_SOURCE))
        };
        let fits = |route: &&Route| {
            route.level == level && route.method == method && route.selectors.iter().all(has)
        };
        match ROUTES.iter().find(fits) {
            Some(route) => Ok(route.operation),
            None => Err(not_implemented(format_args!("this {method} request"))),
        }
    }

    /// Whether it reads or writes an object's bytes, so that its answer says how they are encrypted.
    pub fn reports_encryption(self) -> bool {
        use Operation::*;
        matches!(
            self,
            GetObject
                | HeadObject
                | PutObject
                | PostObject
                | CopyObject
                | CreateMultipartUpload
                | UploadPart
                | UploadPartCopy
                | CompleteMultipartUpload
        )
    }

    pub fn takes_parameter(self, name: &str) -> bool {
        let route = &ROUTES[self as usize];
        let reads_object = matches!(self, Self::GetObject | Self::HeadObject);
        route.selectors.contains(&name)
            || route.parameters.contains(&name)
            || signature_v2::URL_PARAMETERS.contains(&name)
            || (reads_object && overridden_header(name).is_some())
    }

    pub fn takes_header(self, header: &str) -> bool {
        use Operation::*;
        let describes = matches!(
            self,
            PutObject | PostObject | CopyObject | CreateMultipartUpload
        );
        let copies = matches!(self, CopyObject | UploadPartCopy);
        let is_condition = |name| conditions::HEADERS.contains(&name);
        match header {
            "x-amz-date" | CONTENT_SHA256 | DECODED_LENGTH | TRAILER | SDK_ALGORITHM => true,
            checksum::ALGORITHM_HEADER | checksum::TYPE_HEADER | checksum::MODE_HEADER => true,
            _ if checksum::of_header(header).is_some() => !copies && self != CreateMultipartUpload,
            TAGGING => describes,
            _ if header.starts_with(METADATA_PREFIX) => describes,
            // Some clients open the upload of a large copy with the headers of its parts.
            COPY_SOURCE => copies || self == CreateMultipartUpload,
            _ if header
                .strip_prefix(conditions::ON_SOURCE)
                .is_some_and(is_condition) =>
            {
                copies
            }
            "x-amz-copy-source-range" => self == UploadPartCopy,
            "x-amz-metadata-directive" | "x-amz-tagging-directive" => self == CopyObject,
            "x-amz-mp-object-size" => self == CompleteMultipartUpload,
            "x-amz-object-attributes" | "x-amz-max-parts" | "x-amz-part-number-marker" => {
                self == GetObjectAttributes
            }
            _ if is_condition(header) => matches!(
                self,
                PutObject
                    | PostObject
                    | CopyObject
                    | CompleteMultipartUpload
                    | DeleteObject
                    | PutObjectTagging
                    | DeleteObjectTagging
            ),
            _ => false,
        }
    }
}
