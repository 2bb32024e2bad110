//! The backup file. `docs/tools.md` gives the format, and every later release must read it.
//!
//! After the magic number come blocks: a header, the records, and an end. Each block's checksum is
//! seeded with the one before it, so a block is trusted only in its own place in its own file.

use std::io::{self, ErrorKind, Read, Write};

use cachecore::internal::MAX_TAGS;
use xxhash_rust::xxh3::xxh3_64_with_seed;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Header {
    /// In milliseconds since 1970.
    pub(super) made: u64,
    pub(super) key_len: u32,
    pub(super) cache: String,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Entry<'a> {
    /// In milliseconds since 1970.
    pub(super) expires: Option<u64>,
    pub(super) tags: Vec<u64>,
    pub(super) key: &'a [u8],
    pub(super) value: &'a [u8],
}

pub(super) struct Writer<W> {
    out: W,
    block: Vec<u8>,
    checksum: u64,
    count: u64,
}

impl<W: Write> Writer<W> {
    pub(super) fn new(mut out: W, header: &Header) -> io::Result<Self> {
        out.write_all(&MAGIC)?;
        out.write_all(&VERSION.to_le_bytes())?;
        let mut writer = Self {
            out,
            block: Vec::new(),
            checksum: 0,
            count: 0,
        };
        let Header {
            made,
            key_len,
            cache,
        } = header;
        writer.block(&[
            &[HEADER],
            &made.to_le_bytes(),
            &key_len.to_le_bytes(),
            cache.as_bytes(),
        ])?;
        Ok(writer)
    }

    pub(super) fn add(&mut self, entry: &Entry<'_>) -> io::Result<()> {
        let tags: Vec<u8> = entry
            .tags
            .iter()
            .flat_map(|tag| tag.to_le_bytes())
            .collect();
        let expires = entry.expires.unwrap_or(0).to_le_bytes();
        self.count += 1;
        self.block(&[
            &[RECORD],
            &expires,
            &[entry.tags.len() as u8],
            &tags,
            entry.key,
            entry.value,
        ])
    }

    /// Ends the file, and gives the number of its records.
    pub(super) fn finish(mut self) -> io::Result<u64> {
        self.block(&[&[END], &self.count.to_le_bytes()])?;
        self.out.flush()?;
        Ok(self.count)
    }

    fn block(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        self.block.clear();
        parts
            .iter()
            .for_each(|part| self.block.extend_from_slice(part));
        let len = u32::try_from(self.block.len()).map_err(io::Error::other)?;
        self.checksum = xxh3_64_with_seed(&self.block, self.checksum);
        self.out.write_all(&len.to_le_bytes())?;
        self.out.write_all(&self.block)?;
        self.out.write_all(&self.checksum.to_le_bytes())
    }
}

/// Gives out only what has passed its checksum. The file is whole if `next` comes to `None`.
pub(super) struct Reader<R> {
    blocks: Blocks<R>,
    pub(super) header: Header,
    count: u64,
}

impl<R: Read> Reader<R> {
    pub(super) fn new(mut input: R) -> io::Result<Self> {
        if array(&mut input)? != MAGIC {
            return Err(invalid("it was not written by tcmesh's pfmtcachebackup"));
        }
        let version = u32::from_le_bytes(array(&mut input)?);
        if version != VERSION {
            return Err(invalid(format!(
                "it has format {version}, and this release reads format {VERSION}"
            )));
        }
        let mut blocks = Blocks {
            input,
            block: Vec::new(),
            checksum: 0,
        };
        blocks.advance()?;
        let mut block = &blocks.block[..];
        if array(&mut block)? != [HEADER] {
            return Err(invalid("it has no header"));
        }
        let header = Header {
            made: u64::from_le_bytes(array(&mut block)?),
            key_len: u32::from_le_bytes(array(&mut block)?),
            cache: String::from_utf8_lossy(block).into_owned(),
        };
        Ok(Self {
            blocks,
            header,
            count: 0,
        })
    }

    pub(super) fn next(&mut self) -> io::Result<Option<Entry<'_>>> {
        self.blocks.advance()?;
        let mut block = &self.blocks.block[..];
        let ([kind], number) = (array(&mut block)?, u64::from_le_bytes(array(&mut block)?));
        if kind == END && number == self.count {
            return match self.blocks.input.read(&mut [0])? {
                0 => Ok(None),
                _ => Err(invalid("it goes on after its end")),
            };
        }
        self.count += 1;
        let malformed = || invalid(format!("record {} is malformed", self.count));
        let [tags] = array(&mut block).map_err(|_| malformed())?;
        if kind != RECORD || usize::from(tags) > MAX_TAGS {
            return Err(malformed());
        }
        let tags = (0..tags).map(|_| array(&mut block).map(u64::from_le_bytes));
        let tags = tags.collect::<Result<_, _>>().map_err(|_| malformed())?;
        let (key, value) =
            (block.split_at_checked(self.header.key_len as usize)).ok_or_else(malformed)?;
        let expires = Some(number).filter(|&time| time != 0);
        Ok(Some(Entry {
            expires,
            tags,
            key,
            value,
        }))
    }
}

struct Blocks<R> {
    input: R,
    block: Vec<u8>,
    checksum: u64,
}

impl<R: Read> Blocks<R> {
    fn advance(&mut self) -> io::Result<()> {
        let len = u32::from_le_bytes(array(&mut self.input)?);
        if len > MAX_BLOCK {
            return Err(invalid("a block has an impossible length"));
        }
        self.block.clear();
        // The buffer grows as bytes come, so a damaged length allocates no more than the file has.
        (&mut self.input)
            .take(len.into())
            .read_to_end(&mut self.block)?;
        self.checksum = xxh3_64_with_seed(&self.block, self.checksum);
        match u64::from_le_bytes(array(&mut self.input)?) == self.checksum {
            true => Ok(()),
            false => Err(invalid("it is damaged: a checksum does not match")),
        }
    }
}

fn array<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    match input.read_exact(&mut bytes) {
        Err(cause) if cause.kind() == ErrorKind::UnexpectedEof => {
            Err(invalid("it is damaged: it ends too early"))
        }
        read => read.map(|()| bytes),
    }
}

fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why.into())
}

const MAGIC: [u8; 8] = *b"TCMESHBK";
const VERSION: u32 = 1;
const HEADER: u8 = b'H';
const RECORD: u8 = b'R';
const END: u8 = b'E';
/// The longest record, with its tags and to spare.
const MAX_BLOCK: u32 = (1 << 30) + 1024;

#[cfg(test)]
mod tests {
    use super::*;

    /// Every release must read it. Never change it.
    const FORMAT_1: &[u8] = include_bytes!("../../tests/tools/backups/20261220/ROWS");

    fn count(bytes: &[u8]) -> io::Result<u64> {
        let mut reader = Reader::new(bytes)?;
        while reader.next()?.is_some() {}
        Ok(reader.count)
    }

    #[test]
    fn writing_what_was_read_gives_the_same_bytes() {
        let (mut reader, mut copy) = (Reader::new(FORMAT_1).unwrap(), Vec::new());
        let mut writer = Writer::new(&mut copy, &reader.header).unwrap();
        while let Some(entry) = reader.next().unwrap() {
            writer.add(&entry).unwrap();
        }
        assert_eq!(writer.finish().unwrap(), 5);
        assert_eq!(copy, FORMAT_1);
    }

    #[test]
    fn any_flipped_bit_lost_tail_or_added_byte_is_noticed() {
        for at in 0..FORMAT_1.len() {
            assert!(count(&FORMAT_1[..at]).is_err(), "cut at {at}");
            for bit in 0..8 {
                let mut bytes = FORMAT_1.to_vec();
                bytes[at] ^= 1 << bit;
                assert!(count(&bytes).is_err(), "bit {bit} of byte {at}");
            }
        }
        assert!(count(&[FORMAT_1, &[0]].concat()).is_err());
    }

    #[test]
    fn a_malformed_block_with_a_good_checksum_is_refused() {
        let header = Reader::new(FORMAT_1).unwrap().header;
        let too_many_tags = [&[RECORD][..], &[0; 8], &[33], &[0; 400]].concat();
        let short_key = [&[RECORD][..], &[0; 9], b"k"].concat();
        let wrong_count = [END, 1, 0, 0, 0, 0, 0, 0, 0];
        for block in [
            &[][..],
            &[RECORD],
            &[b'?'; 64],
            &too_many_tags,
            &short_key,
            &wrong_count,
        ] {
            let mut bytes = Vec::new();
            let mut writer = Writer::new(&mut bytes, &header).unwrap();
            writer.block(&[block]).unwrap();
            writer.count = 1;
            writer.finish().unwrap();
            assert!(count(&bytes).is_err(), "{block:?}");
        }
    }
}
