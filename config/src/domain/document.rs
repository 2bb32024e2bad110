//! The entries of all domain files, laid over one another and found by name.

use std::collections::BTreeMap;

use figment::providers::Serialized;
use figment::value::{Dict, Map};
use figment::{Figment, Metadata, Profile, Provider};
use serde::{Deserialize, Serialize};

use super::section::Section;
use crate::error::{Error, Place, nearest, shown};
use crate::item::{Item, Items, extract};

/// One file's entries, keyed by section, name and occurrence, so that another file's can meet them.
#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Layer(pub(super) BTreeMap<String, Entry>);

impl Provider for Layer {
    fn metadata(&self) -> Metadata {
        Metadata::named("domain file")
    }

    fn data(&self) -> Result<Map<Profile, Dict>, figment::Error> {
        Serialized::defaults(self).data()
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) section: Section,
    pub(super) name: String,
    pub(super) order: usize,
    pub(super) place: Place,
    pub(super) items: Items,
    pub(super) faults: Vec<Fault>,
}

impl Entry {
    /// The entry concerns the cache, so its faults now count.
    pub(super) fn checked(&self) -> Result<&Self, Error> {
        match self.faults.first() {
            Some(fault) => Err(fault.place.error(&fault.message, &fault.help)),
            None => Ok(self),
        }
    }

    pub(super) fn item(&self, key: &str) -> Option<&Item> {
        self.items.get(key)
    }

    pub(super) fn required(&self, key: &str, meaning: &str) -> Result<&Item, Error> {
        self.item(key).ok_or_else(|| {
            self.place.error(
                format!("{} entry {} has no {key}", self.section, shown(&self.name)),
                format!("add {key}: {meaning}"),
            )
        })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Fault {
    pub(super) place: Place,
    pub(super) message: String,
    pub(super) help: String,
}

pub(super) struct Document {
    /// The first file, for errors about something that is missing.
    pub(super) file: Place,
    /// In the order of their first definition.
    entries: Vec<Entry>,
    by_name: BTreeMap<String, Vec<usize>>,
}

impl Document {
    pub(super) fn merge(file: Place, mut layers: Vec<Layer>) -> Result<Self, Error> {
        // An entry keeps the position where it was first defined.
        let mut origins = BTreeMap::new();
        let mut offset = 0;
        for layer in &mut layers {
            for (key, entry) in &mut layer.0 {
                let origin = origins
                    .entry(key.clone())
                    .or_insert((offset + entry.order, entry.place.clone()));
                (entry.order, entry.place) = origin.clone();
            }
            offset += layer.0.len();
        }
        // `admerge` lets a later item win, and adds up the lists of faults.
        let merged: Layer = extract(&layers.into_iter().fold(Figment::new(), Figment::admerge))?;

        let mut entries: Vec<_> = merged.0.into_values().collect();
        entries.sort_by_key(|entry| entry.order);
        let mut by_name = BTreeMap::<_, Vec<_>>::new();
        for (index, entry) in entries.iter().enumerate() {
            by_name.entry(entry.name.clone()).or_default().push(index);
        }
        Ok(Self {
            file,
            entries,
            by_name,
        })
    }

    pub(super) fn section(&self, section: Section) -> impl Iterator<Item = &Entry> {
        self.entries
            .iter()
            .filter(move |entry| entry.section == section)
    }

    /// The entries called `name` in any of `sections`. Servers and services may be defined repeatedly.
    pub(super) fn named(&self, sections: &[Section], name: &str) -> Vec<&Entry> {
        let indexes = self.by_name.get(name).into_iter().flatten();
        indexes
            .map(|index| &self.entries[*index])
            .filter(|entry| sections.contains(&entry.section))
            .collect()
    }

    /// The entries that `name`, found in `item`, refers to. There is at least one.
    pub(super) fn follow(
        &self,
        item: &Item,
        name: &str,
        sections: &[Section],
    ) -> Result<Vec<&Entry>, Error> {
        let found = self.named(sections, name);
        if found.is_empty() {
            return Err(self.undefined(item, name, sections));
        }
        Ok(found)
    }

    pub(super) fn undefined(&self, item: &Item, name: &str, sections: &[Section]) -> Error {
        let wanted = sections
            .iter()
            .map(Section::to_string)
            .collect::<Vec<_>>()
            .join(" or ");
        item.place.error(
            format!(
                "{} names `{}`, which is not in {wanted}",
                item.key,
                shown(name)
            ),
            self.suggest(name, sections)
                .unwrap_or_else(|| format!("define it under {wanted}, starting in column 1")),
        )
    }

    pub(super) fn suggest(&self, name: &str, sections: &[Section]) -> Option<String> {
        let names = sections.iter().flat_map(|section| self.section(*section));
        nearest(name, names.map(|entry| entry.name.as_str()))
            .map(|near| format!("did you mean {}?", shown(near)))
    }

    /// Checks an entry that may be defined only once.
    pub(super) fn sole<'a>(&self, entry: &'a Entry) -> Result<&'a Entry, Error> {
        match self.named(&[entry.section], &entry.name)[..] {
            [first, second, ..] => Err(second.place.error(
                format!(
                    "{} entry {} is defined twice",
                    entry.section,
                    shown(&entry.name)
                ),
                format!("rename or remove this one or the one at {}", first.place),
            )),
            _ => entry.checked(),
        }
    }
}
