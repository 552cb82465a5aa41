//! How a store on a disk is opened.

/// Where a host on a disk puts new blocks, and those that a sweep has updated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BlocksIn {
    /// Plain files, which small blocks share.
    #[default]
    Files,
    /// A sled database.
    Sled,
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub blocks_in: BlocksIn,
    /// The longest block that joins the shared file.
    pub inline_limit: usize,
    pub reserve_bytes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    ReadWrite,
    /// The records are a temporary copy, and nothing in the directory changes.
    ReadOnly,
}
