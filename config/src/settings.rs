//! Which files and folders to use: flags laid over the environment.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use figment::Figment;
use figment::providers::Serialized;
use serde::{Deserialize, Serialize};

use crate::item::extract;
use crate::{CacheFile, Error, Topology};

/// The settings that every command shares. Fill in the flags, then call [`Settings::over_env`].
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// `--config` or `TCACHECONF`: the cache file.
    pub config: Option<PathBuf>,
    /// `--domain` or `TCMESH_DOMAIN`: domain files, each laid over those before it.
    pub domain: Vec<PathBuf>,
    /// `--node` or `TCMESH_NODE`: this node.
    pub node: Option<String>,
    /// `--certs` or `TCMESH_CERTS`: the domain's certificate folder.
    pub certs: Option<PathBuf>,
    /// `--state` or `TCMESH_STATE`: what one daemon keeps between runs.
    pub state: Option<PathBuf>,
}

impl Settings {
    /// Takes whatever is unset here from the environment. An empty variable counts as unset.
    pub fn over_env(self) -> Result<Self, Error> {
        let layers = Figment::from(Serialized::defaults(Layer::from_env()))
            .merge(Serialized::defaults(Layer::from(self)));
        extract::<Layer>(&layers).map(Self::from)
    }

    /// Reads the cache file, which must be named.
    pub fn cache_file(&self) -> Result<CacheFile, Error> {
        self.cache_file_if_named()?.ok_or_else(|| {
            Error::unreadable(
                "no cache file is named",
                "set TCACHECONF to its path, or pass --config to tcmesh",
            )
        })
    }

    /// Reads the cache file, for a command that can do without one.
    pub fn cache_file_if_named(&self) -> Result<Option<CacheFile>, Error> {
        self.config.as_ref().map(CacheFile::load).transpose()
    }

    /// Reads the domain files, of which one at least must be named.
    pub fn topology(&self, cache: Option<&CacheFile>) -> Result<Topology, Error> {
        Topology::load(&self.domain, cache)
    }

    /// The certificate folder, which must be named.
    pub fn certs_dir(&self) -> Result<&Path, Error> {
        self.certs.as_deref().ok_or_else(|| {
            Error::unreadable(
                "no certificate folder is named",
                "pass --certs DIR or set TCMESH_CERTS; `tcmesh cert init` makes the folder",
            )
        })
    }
}

/// One source of settings. Paths are `OsString`s, which serde carries even if they are not UTF-8.
///
/// figment's own `Env` provider is not used: it guesses types, and would turn node `007` into 7.
#[derive(Serialize, Deserialize)]
struct Layer {
    #[serde(skip_serializing_if = "Option::is_none")]
    config: Option<OsString>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    domain: Vec<OsString>,
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    certs: Option<OsString>,
    #[serde(skip_serializing_if = "Option::is_none")]
    state: Option<OsString>,
}

impl Layer {
    fn from_env() -> Self {
        Self {
            config: variable("TCACHECONF"),
            domain: env::split_paths(&variable("TCMESH_DOMAIN").unwrap_or_default())
                .map(OsString::from)
                .filter(|path| !path.is_empty())
                .collect(),
            node: variable("TCMESH_NODE").map(|name| name.to_string_lossy().into_owned()),
            certs: variable("TCMESH_CERTS"),
            state: variable("TCMESH_STATE"),
        }
    }
}

impl From<Settings> for Layer {
    fn from(settings: Settings) -> Self {
        Self {
            config: settings.config.map(Into::into),
            domain: settings.domain.into_iter().map(Into::into).collect(),
            node: settings.node,
            certs: settings.certs.map(Into::into),
            state: settings.state.map(Into::into),
        }
    }
}

impl From<Layer> for Settings {
    fn from(layer: Layer) -> Self {
        Self {
            config: layer.config.map(Into::into),
            domain: layer.domain.into_iter().map(Into::into).collect(),
            node: layer.node,
            certs: layer.certs.map(Into::into),
            state: layer.state.map(Into::into),
        }
    }
}

fn variable(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}
