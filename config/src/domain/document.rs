//! The entries of all domain files, laid over one another and found by name.

use std::collections::BTreeMap;

use figment::value::{Dict, Map};
use figment::{Figment, Metadata, Profile, Provider};

use super::section::Section;
use crate::error::{Error, Place, nearest, shown};
use crate::item::{Item, Items, extract};

/// One file's entries, keyed by section, name and occurrence, so that another file's can meet them.
#[derive(Default)]
pub(super) struct Layer(pub(super) BTreeMap<String, Entry>);

pub(super) struct Entry {
    pub(super) section: Section,
    pub(super) name: String,
    pub(super) order: usize,
    pub(super) place: Place,
    pub(super) items: Items,
    pub(super) fault: Option<Fault>,
}

impl Entry {
    /// The entry concerns the cache, so its faults now count.
    pub(super) fn checked(&self) -> Result<&Self, Error> {
        match &self.fault {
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

#[derive(Clone)]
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
    /// An entry keeps the position where it was first defined, and the later of two items wins.
    pub(super) fn merge(file: Place, layers: Vec<Layer>) -> Result<Self, Error> {
        let mut entries = Vec::<Entry>::new();
        let mut orders = BTreeMap::new();
        let mut items = Vec::new();
        let mut figment = Figment::new();
        for layer in layers {
            let mut layer = Vec::from_iter(layer.0);
            layer.sort_by_key(|(_, entry)| entry.order);
            let mut numbers = ItemNumbers(Dict::new());
            for (key, mut entry) in layer {
                entry.order = *orders.entry(key).or_insert(entries.len());
                for (key, item) in std::mem::take(&mut entry.items) {
                    numbers
                        .0
                        .insert(format!("{} {key}", entry.order), items.len().into());
                    items.push(Some((entry.order, item)));
                }
                match entries.get_mut(entry.order) {
                    Some(first) => first.fault = first.fault.take().or(entry.fault),
                    None => entries.push(entry),
                }
            }
            figment = figment.merge(numbers);
        }
        for number in extract::<BTreeMap<String, usize>>(&figment)?.into_values() {
            if let Some((order, item)) = items[number].take() {
                entries[order].items.insert(item.key.clone(), item);
            }
        }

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

/// One file's items for figment, each as its number in a table that keeps its value and position.
///
/// figment copies what it merges, which for a tree of whole entries would take far more memory.
struct ItemNumbers(Dict);

impl Provider for ItemNumbers {
    fn metadata(&self) -> Metadata {
        Metadata::named("domain file")
    }

    fn data(&self) -> Result<Map<Profile, Dict>, figment::Error> {
        Ok(Profile::Default.collect(self.0.clone()))
    }
}
