//! The calls that issue, list and revoke S3 keys.

use keyroll_proto::s3_keys::{NewS3Key, S3_KEYS, S3KeyInfo, S3KeyRequest};
use reqwest::Method;

use super::{Client, Error};

impl Client {
    pub async fn create_s3_key(&self, request: &S3KeyRequest) -> Result<NewS3Key, Error> {
        self.call(self.json_request(Method::POST, S3_KEYS, request))
            .await
    }

    pub async fn s3_keys(&self) -> Result<Vec<S3KeyInfo>, Error> {
        self.call(self.request(Method::GET, S3_KEYS)).await
    }
}
