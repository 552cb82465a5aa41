//! Drives a store through its trait alone, as the API and the sweeper do.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use keyroll_crypto::SchemeKind;
use keyroll_proto::{
    block,
    host_api::{Begin, BlockState, Genesis, Settle},
    ids::BlockName,
    problem::{Code, Problem},
    token::Token,
};

use super::keys::{Keys, Sample};
use crate::store::{Admit, NewBlock, Result, Store};

pub const ANYONE: Admit = &|_, _| Ok(());

/// What the suite needs of an engine besides [`Store`].
pub trait Engine: Sync {
    /// Whether a sweep's progress is counted block by block, and not estimated.
    const COUNTS_EXACTLY: bool = true;

    fn create(genesis: &Genesis) -> Self;
    /// Called again only when the store that it last returned has been dropped.
    fn open(&self) -> Arc<dyn Store>;
    /// Every byte that the engine keeps, by file or by key.
    fn contents(&self) -> BTreeMap<PathBuf, Vec<u8>>;
}

pub struct Rig<E> {
    pub keys: Keys,
    store: Option<Arc<dyn Store>>,
    pub engine: E,
}

impl<E: Engine> Rig<E> {
    pub fn new() -> Self {
        Self::with_scheme(SchemeKind::OneWay)
    }

    pub fn with_scheme(scheme: SchemeKind) -> Self {
        let mut keys = Keys::new(scheme);
        let engine = E::create(&keys.genesis());
        Self {
            keys,
            store: Some(engine.open()),
            engine,
        }
    }

    pub fn store(&self) -> &dyn Store {
        self.store.as_deref().unwrap()
    }

    pub fn close(&mut self) {
        self.store = None;
    }

    pub fn reopen(&mut self) {
        self.close();
        self.store = Some(self.engine.open());
    }

    pub fn try_put(&self, samples: &[Sample], admit: Admit) -> Result<()> {
        put(self.store(), samples, admit)
    }

    /// Stores a mix of new blocks.
    pub fn fill(&self, of_each: usize) -> Vec<Sample> {
        let samples = self.keys.mix(of_each);
        self.try_put(&samples, ANYONE).unwrap();
        samples
    }

    pub fn delete(&self, names: &[BlockName]) {
        self.store().settle(&deletion(names), ANYONE).unwrap();
    }

    pub fn get(&self, name: BlockName) -> Option<Vec<u8>> {
        self.store().get(name).unwrap()
    }

    fn listed_if(&self, matches: impl Fn(&BlockState) -> bool) -> Vec<BlockName> {
        let (mut names, mut after) = (Vec::new(), None);
        while let page @ [.., last] = &self.store().list(after, 1000).unwrap()[..] {
            after = Some(last.name);
            names.extend(page.iter().filter(|it| matches(it)).map(|it| it.name));
        }
        names
    }

    pub fn listed(&self) -> Vec<BlockName> {
        self.listed_if(|_| true)
    }

    pub fn unswept(&self) -> Vec<BlockName> {
        let epoch = self.store().state().key.epoch;
        self.listed_if(|block| block.epoch < epoch && !block.quarantined)
    }

    #[track_caller]
    pub fn assert_unswept(&self, count: usize) {
        assert_eq!(self.unswept().len(), count);
        if E::COUNTS_EXACTLY {
            assert_eq!(self.store().usage().unwrap().unswept.blocks, count as u64);
        }
    }

    /// Sweeps what the store offers until it calls the sweep complete.
    pub fn sweep_all(&self, token: &Token) {
        let started = Instant::now();
        while self.store().usage().unwrap().unswept.blocks > 0 {
            assert!(started.elapsed().as_secs() < 120, "the sweep does not end");
            let mut after = None;
            while let page @ [.., last] = &self.store().unswept(after, 50).unwrap()[..] {
                after = Some(last.name);
                let names = Vec::from_iter(page.iter().map(|block| block.name));
                self.try_sweep(&names, token).unwrap();
            }
            if after.is_none() {
                thread::sleep(Duration::from_millis(20));
            }
        }
    }

    /// Hands over a token, which is not yet approved.
    pub fn hand_over(&self, begin: &Begin) -> Token {
        let token = begin.token.decode(&self.keys.params).unwrap();
        (self.store())
            .change(&|state| state.begun(begin, token.header()))
            .unwrap();
        token
    }

    /// Begins a rotation, and approves its token.
    pub fn begin(&mut self) -> Token {
        let begin = self.keys.begin();
        let token = self.hand_over(&begin);
        (self.store())
            .change(&|state| state.approved(begin.token.digest()))
            .unwrap();
        token
    }

    pub fn try_sweep(&self, names: &[BlockName], token: &Token) -> Result<()> {
        let update = |name, bytes: &mut Vec<u8>| block::update(bytes, name, token);
        self.store().sweep(names, &update, ANYONE)
    }

    pub fn try_finish(&mut self) -> Result<()> {
        let finish = self.keys.finish();
        self.store().change(&|state| state.finished(&finish))
    }

    pub fn sweep_and_finish(&mut self, token: &Token) {
        self.sweep_all(token);
        self.try_finish().unwrap();
    }

    pub fn rotate(&mut self) {
        let token = self.begin();
        self.sweep_and_finish(&token);
    }

    /// Asserts that the store holds these blocks under the newest key, and no others.
    #[track_caller]
    pub fn assert_holds(&self, samples: &[Sample]) {
        let mut names = super::keys::names(samples);
        names.sort();
        assert_eq!(self.listed(), names);
        for sample in samples {
            let bytes = self.get(sample.name).expect("a block's bytes are gone");
            self.keys.assert_current(sample, &bytes);
        }
    }
}

pub fn put(store: &dyn Store, samples: &[Sample], admit: Admit) -> Result<()> {
    let new = |sample: &Sample| NewBlock {
        header: sample.header,
        bytes: sample.bytes.clone(),
    };
    store.put(&Vec::from_iter(samples.iter().map(new)), admit)
}

pub fn deletion(names: &[BlockName]) -> Settle {
    Settle {
        sequence: 0,
        fence: false,
        delete: names.to_vec(),
    }
}

#[track_caller]
pub fn code_of(result: Result<()>) -> Code {
    Problem::from(result.unwrap_err()).code
}

/// Every regular file below `dir`, by its path from there.
pub fn files_below(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    let mut folders = vec![dir.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() {
                folders.push(path);
            } else if path.is_file() {
                let bytes = fs::read(&path).unwrap();
                files.insert(path.strip_prefix(dir).unwrap().to_owned(), bytes);
            }
        }
    }
    files
}
