//! Speaks to a host with the kit's identity, and spoils blocks.

use std::{collections::BTreeMap, fs, path::Path};

use keyroll_owner::Kit;
use keyroll_proto::{
    block::HEADER_LEN,
    codec,
    host_api::{self, BlockState, List, StoreInfo},
    ids::BlockName,
    limits::MAX_BLOCKS_PER_CALL,
    tls::host_client,
};
use reqwest::{Client, Method, RequestBuilder};

use super::{Ask, api::client};

#[derive(Clone)]
pub struct HostClient {
    http: Client,
    base: String,
}

impl HostClient {
    pub fn new(base: String, kit: &Path) -> Self {
        let kit = Kit::read(kit).unwrap();
        let (identity, trust) = kit.connect_options();
        Self::with_tls(base, host_client(identity, &trust, |_| {}).unwrap())
    }

    pub fn with_tls(base: String, tls: rustls::ClientConfig) -> Self {
        let http = client(tls).build().unwrap();
        Self { http, base }
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", self.base))
    }

    #[track_caller]
    pub fn info(&self) -> StoreInfo {
        let answer = self.request(Method::GET, host_api::STORE).ask().ok();
        codec::decode("reply", &answer.body).unwrap()
    }

    #[track_caller]
    pub fn list(&self) -> Vec<BlockState> {
        self.try_list().expect("the host lists its blocks")
    }

    pub fn try_list(&self) -> Option<Vec<BlockState>> {
        let mut blocks: Vec<BlockState> = Vec::new();
        loop {
            let list = codec::encode(&List {
                after: blocks.last().map(|block| block.name),
                limit: MAX_BLOCKS_PER_CALL as u32,
            });
            let answer = self.request(Method::POST, host_api::LIST).body(list).ask();
            if !answer.is_ok() {
                return None;
            }
            let page: Vec<BlockState> = codec::decode("reply", &answer.body).unwrap();
            if page.is_empty() {
                return Some(blocks);
            }
            blocks.extend(page);
        }
    }

    /// Every block, with its stored bytes.
    #[track_caller]
    pub fn blocks(&self) -> BTreeMap<BlockName, Vec<u8>> {
        let fetch = |name: BlockName| self.request(Method::GET, &name.path()).ask().ok().body;
        let names = self.list().into_iter().map(|block| block.name);
        names.map(|name| (name, fetch(name))).collect()
    }
}

/// Ordinary damage, which the checksum catches.
pub fn flip_bit(file: &Path) {
    let mut bytes = fs::read(file).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 4;
    fs::write(file, bytes).unwrap();
}

pub fn forge_file(file: &Path) {
    let mut bytes = fs::read(file).unwrap();
    forge(&mut bytes);
    fs::write(file, bytes).unwrap();
}

/// Spoils a block's ciphertext and mends its checksum, so that only a key can tell.
pub fn forge(block: &mut [u8]) {
    let end = block.len() - codec::CHECKSUM_LEN;
    for byte in &mut block[HEADER_LEN..end] {
        *byte ^= 0x55;
    }
    codec::reseal(block);
}
