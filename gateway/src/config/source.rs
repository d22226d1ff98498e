//! Where the config comes from: a TOML text, and flags that override it. Changes from the web page
//! are made to that text.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;
use toml_edit::{ArrayOfTables, DocumentMut, Item, Table, Value};

use super::edit::Edit;
use super::error::UsageError;
use super::load;
use super::overrides::Overrides;
use super::settings::Config;
use super::whitespace::trim;

/// The base config when flags name the inputs and there is no file.
const WITHOUT_OUTPUTS: &str = "record.dir = ''\nspool.dir = ''\nhttp.listen = ''\n";
/// Used when neither a file nor an input is given. The first change on the page creates it.
const DEFAULT_FILE: &str = "mxfgw.toml";
const STARTER_CONFIG: &str = "[[input]]\nname = \"cam\"\nurl = \"rtp://127.0.0.1:5004\"\n";

pub(crate) struct ConfigSource {
    path: Option<PathBuf>,
    /// The config's text while there is no file.
    text: Option<String>,
    flags: Overrides,
}

/// A change that is ready to be saved.
pub(crate) struct Draft {
    pub config: Config,
    text: String,
    file: Option<NamedTempFile>,
}

impl ConfigSource {
    pub(crate) fn new(path: Option<PathBuf>, flags: Overrides) -> Result<ConfigSource, UsageError> {
        if path.is_some() {
            return Ok(ConfigSource {
                path,
                text: None,
                flags,
            });
        }
        let config = flags.apply_to(load::parse("", WITHOUT_OUTPUTS)?)?;
        if config.inputs.is_empty() && !config.ingest.enabled {
            return Ok(ConfigSource {
                path: Some(DEFAULT_FILE.into()),
                text: Some(STARTER_CONFIG.into()),
                flags,
            });
        }
        Ok(ConfigSource {
            path: None,
            text: Some(WITHOUT_OUTPUTS.into()),
            flags,
        })
    }

    /// A source that holds `config` in memory only.
    pub(crate) fn of(config: &Config) -> Result<ConfigSource> {
        Ok(ConfigSource {
            path: None,
            text: Some(toml::to_string(config)?),
            flags: Overrides::default(),
        })
    }

    pub(crate) fn has_file(&self) -> bool {
        self.path.is_some()
    }

    fn text(&self) -> Result<String, UsageError> {
        match (&self.path, &self.text) {
            (Some(path), text) if text.is_none() || path.exists() => load::read(path),
            (_, text) => Ok(text.clone().unwrap_or_default()),
        }
    }

    fn name(&self) -> String {
        self.path
            .as_ref()
            .map_or_else(|| "the config".into(), |path| path.display().to_string())
    }

    /// The config as it is now, checked.
    pub(crate) fn config(&self) -> Result<Config, UsageError> {
        let text = self.text()?;
        let config = self.flags.apply_to(load::parse(&self.name(), &text)?)?;
        config.check().map_err(|error| {
            if self.has_file() {
                load::locate(&self.name(), &text, error)
            } else {
                error
            }
        })?;
        Ok(config)
    }

    /// The file keeps its comments and its layout. Nothing is changed yet, except that a password
    /// is written to a file of its own.
    pub(crate) fn draft(&self, edit: &Edit) -> Result<Draft> {
        let text = self.text()?;
        let before = load::parse(&self.name(), &text)?;
        refuse_command(&before, edit)?;
        let mut document: DocumentMut = text.parse()?;
        let secret = match &edit.password {
            Some(password) => Some(self.store_secret(&edit.name, password)?),
            None => None,
        };
        apply_edit(&mut document, edit, secret)?;
        let text = document.to_string();
        let config = self.flags.apply_to(load::parse(&self.name(), &text)?)?;
        refuse_command(&config, edit)?;
        config.check()?;
        let file = match &self.path {
            Some(path) => Some(write_replacement(path, &text).with_context(|| cannot_write(path))?),
            None => None,
        };
        Ok(Draft { config, text, file })
    }

    pub(crate) fn save(&mut self, draft: Draft) -> Result<()> {
        if let (Some(path), Some(file)) = (&self.path, draft.file) {
            file.persist(real_path(path))
                .with_context(|| cannot_write(path))?;
        } else {
            self.text = Some(draft.text);
        }
        Ok(())
    }

    /// Each password gets a new file, so that a refused change leaves the one in use alone.
    fn store_secret(&self, name: &str, password: &str) -> Result<String> {
        let path = self
            .path
            .as_deref()
            .ok_or_else(|| UsageError("a password can be kept only beside a config file".into()))?;
        let folder = real_path(path).with_file_name("secrets");
        let write = || {
            fs::DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&folder)?;
            let mut file = tempfile::Builder::new()
                .prefix(&format!("{name}-"))
                .tempfile_in(&folder)?;
            file.write_all(password.as_bytes())?;
            file.as_file().sync_all()?;
            let (_, secret_path) = file.keep()?;
            anyhow::Ok(format!("file:{}", secret_path.display()))
        };
        write().with_context(|| format!("cannot write to {}", folder.display()))
    }
}

fn refuse_command(config: &Config, edit: &Edit) -> Result<(), UsageError> {
    if edit.list == "input" {
        config.refuse_command(&edit.name)?;
    }
    Ok(())
}

fn real_path(path: &Path) -> PathBuf {
    fs::canonicalize(path)
        .or_else(|_| std::path::absolute(path))
        .unwrap_or_else(|_| path.into())
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// Writes `text` to a temporary file that can be renamed over `path`.
fn write_replacement(path: &Path, text: &str) -> io::Result<NamedTempFile> {
    let target = real_path(path);
    let folder = target.parent().unwrap_or(Path::new("."));
    let mut file = NamedTempFile::new_in(folder)?;
    file.write_all(text.as_bytes())?;
    if let Ok(metadata) = fs::metadata(path) {
        file.as_file().set_permissions(metadata.permissions())?;
    }
    file.as_file().sync_all()?;
    Ok(file)
}

fn apply_edit(
    document: &mut DocumentMut,
    edit: &Edit,
    secret: Option<String>,
) -> Result<(), UsageError> {
    let Edit {
        list, name, fields, ..
    } = edit;
    let mut entries = document
        .remove(list)
        .and_then(|item| item.into_array_of_tables().ok())
        .unwrap_or_default();
    match (find_entry(&entries, name), fields) {
        (Some(index), None) => {
            entries.remove(index);
        }
        (None, None) => {
            return Err(UsageError(format!(
                "the config has no {list} named {name}; a flag's cannot be removed here"
            )));
        }
        (Some(index), Some(fields)) => {
            if let Some(entry) = entries.get_mut(index) {
                set_fields(entry, fields, secret);
            }
        }
        (None, Some(fields)) => {
            let mut entry = Table::from_iter([("name", name.as_str())]);
            set_fields(&mut entry, fields, secret);
            entries.push(entry);
        }
    }
    document.insert(list, entries.into());
    Ok(())
}

/// An entry without a name goes by its position, from 1.
fn find_entry(entries: &ArrayOfTables, wanted: &str) -> Option<usize> {
    entries.iter().zip(1usize..).position(|(entry, number)| {
        match entry.get("name").and_then(Item::as_str).map(trim) {
            None | Some("") => number.to_string() == wanted,
            Some(name) => name == wanted,
        }
    })
}

fn set_fields(entry: &mut Table, fields: &[(&str, Value)], secret: Option<String>) {
    for (key, value) in fields {
        set_field(entry, key, value);
    }
    if let Some(secret) = secret {
        set_field(entry, "secret", &secret.into());
    }
}

/// An empty string removes the key. An unchanged one is left alone, to keep its formatting.
fn set_field(entry: &mut Table, key: &str, value: &Value) {
    match value.as_str() {
        Some("") => {
            entry.remove(key);
        }
        Some(text) if entry.get(key).and_then(Item::as_str) == Some(text) => {}
        _ => entry[key] = toml_edit::value(value),
    }
}
