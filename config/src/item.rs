//! One `KEY = value` of either file, and its reading as a typed value.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use figment::Figment;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Place, shown};

/// Items by their key, in upper case.
pub(crate) type Items = BTreeMap<String, Item>;

/// A value keeps its position with it, because figment knows no line numbers.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Item {
    pub(crate) key: String,
    pub(crate) value: String,
    pub(crate) place: Place,
}

impl Item {
    /// An error of the form "KEY (value) `problem`".
    pub(crate) fn error(&self, problem: &str, help: impl Into<String>) -> Error {
        self.place.error(
            format!("{} ({}) {problem}", self.key, shown(&self.value)),
            help,
        )
    }

    /// A whole number within `range`, decimal or with `0x`. `unit` words the remedy.
    pub(crate) fn number<T>(&self, range: RangeInclusive<T>, unit: &str) -> Result<T, Error>
    where
        T: TryFrom<i128> + PartialOrd + std::fmt::Display,
    {
        let help = || {
            format!(
                "give {unit} from {} to {}, in digits alone",
                range.start(),
                range.end()
            )
        };
        let number =
            integer(&self.value).ok_or_else(|| self.error("is not a whole number", help()))?;
        T::try_from(number)
            .ok()
            .filter(|number| range.contains(number))
            .ok_or_else(|| self.error("is out of range", help()))
    }

    pub(crate) fn port(&self) -> Result<u16, Error> {
        self.number(1..=u16::MAX, "a port")
    }

    pub(crate) fn yes_or_no(&self) -> Result<bool, Error> {
        match self.value.to_ascii_uppercase().as_str() {
            "Y" | "YES" | "TRUE" => Ok(true),
            "N" | "NO" | "FALSE" => Ok(false),
            _ => Err(self.error("is neither Y nor N", "write Y or N")),
        }
    }

    /// The error for a key that is given a second, different value.
    pub(crate) fn contradicts(&self, first: &Item) -> (String, String) {
        (
            match self.key.as_str() {
                // It may hold a password.
                "DSN" => "DSN is set twice".to_owned(),
                key => format!(
                    "{key} is set twice, to {} and to {}",
                    shown(&first.value),
                    shown(&self.value)
                ),
            },
            format!("remove this one or the one at {}", first.place),
        )
    }
}

/// Saturates, so that a huge number is reported as out of range.
pub(crate) fn integer(text: &str) -> Option<i128> {
    let (sign, text) = match text.strip_prefix('-') {
        Some(rest) => (-1, rest),
        None => (1, text.strip_prefix('+').unwrap_or(text)),
    };
    let (radix, digits) = match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => (16, digits),
        None => (10, text),
    };
    (!digits.is_empty() && digits.chars().all(|c| c.is_digit(radix)))
        .then(|| sign * i128::from_str_radix(digits, radix).unwrap_or(i128::MAX))
}

/// Takes the result out of merged layers.
pub(crate) fn extract<T: DeserializeOwned>(layers: &Figment) -> Result<T, Error> {
    layers.extract().map_err(|cause| {
        Error::new(
            format!("cannot combine the settings: {cause}"),
            "report this as a fault in tcmesh",
        )
    })
}
