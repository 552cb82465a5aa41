//! What tells the two schemes apart: their sizes, and that neither takes the other's bytes.

use keyroll_proto::{
    block::Block,
    codec,
    host_api::{self, Begin},
};

use crate::harness::*;

crate::harness::for_both_schemes!(a_store_refuses_the_other_schemes_blocks_and_tokens);

fn a_store_refuses_the_other_schemes_blocks_and_tokens(scheme: Scheme) {
    let other_scheme = match scheme {
        Scheme::OneWay => Scheme::Compact,
        _ => Scheme::OneWay,
    };
    let mut other = Store::proxied(other_scheme);
    other.put("name", 100);
    let (name, block) = other.at_host().blocks().pop_first().unwrap();
    let exchanges = other.proxy().record(|| drop(other.api().rotate()));
    let begin = exchanges
        .iter()
        .find(|exchange| exchange.call.is(Method::PUT, host_api::ROTATION));
    let begin: Begin = begin.unwrap().call.message();

    let mut store = Store::running_on_files(scheme);
    let file = store.put_in_files("name", 100).remove(0);
    let (host, words) = (
        store.at_host(),
        format!("the {other_scheme} scheme, and this store uses {scheme}"),
    );
    let before = host.blocks();
    let put = host.request(Method::PUT, &format!("{}?stamp={}", name.path(), u64::MAX));
    put.body(block.clone())
        .ask()
        .refused(Code::BadRequest, &format!("block belongs to {words}"));
    let rotate = host
        .request(Method::PUT, host_api::ROTATION)
        .body(codec::encode(&begin));
    rotate
        .ask()
        .refused(Code::BadRequest, &format!("token belongs to {words}"));
    assert!(host.blocks() == before && host.info().rotation.is_none());

    std::fs::write(file, block).unwrap();
    store.api().get("name").refused(Code::Damaged, "\"name\"");
    assert_eq!(store.api().status().failures, 0);
}

#[test]
fn a_compact_block_takes_a_quarter_more_than_its_payload() {
    let mut store = Store::running(Scheme::Compact);
    store.put_samples();
    store.api().rotate();
    let blocks = store.at_host().blocks();
    assert_eq!(blocks.len(), 6);
    for bytes in blocks.values() {
        let payload = Block::decode(bytes, Scheme::Compact)
            .unwrap()
            .header
            .payload_len as usize;
        assert!(
            bytes.len() <= payload + payload / 4 + 160,
            "{} for {payload}",
            bytes.len()
        );
    }
}
